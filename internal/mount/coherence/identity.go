package coherence

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Without lasting numbers, a rewrite and a replacement look alike. That matters
// only while the file is open: its holders must stay with it. So what is at the
// name is then compared with what they hold. A wrong "another" costs a second
// kernel inode, and a wrong "same" gives wrong bytes, so doubt means "another".
const (
	// sampleSize is how much of each end of a file is compared.
	sampleSize = 32 << 10
	// smallCompare is the size up to which all is compared, when the attributes agree.
	smallCompare = 1 << 20
	// maxCompare is the same when nothing but the content can tell.
	maxCompare = 16 << 20
)

// Resembles reports whether attr, seen under one of the file's names, may be its
// own, as far as that can be told without asking the source.
func (f *File) Resembles(attr source.Attr) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch old := f.version.Attr; {
	case old.Type() != attr.Type(), f.state == Frozen:
		return false
	case old.Stable() || attr.Stable():
		return old.ID == attr.ID
	case old.ETag != attr.ETag:
		return false
	case old.ID == attr.ID:
		return true
	case old.Mount != attr.Mount: // the source has been mounted again, with other numbers
		return f.open == nil || old.SameVersion(attr)
	case f.isHeldLocked(), old.HasOtherNames():
		return false
	default:
		return attr.Numbering == source.Transient || old.SameVersion(attr)
	}
}

// Recognizes is Resembles for attributes that were seen under a new name.
func (f *File) Recognizes(attr source.Attr) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	old := f.version.Attr
	if attr.Numbering == source.Unnumbered || old.ID != attr.ID || old.Type() != attr.Type() || f.state == Frozen {
		return false
	}
	// A number that is not held may have passed to a new file.
	return attr.Stable() || f.isHeldLocked() || attr.HasOtherNames() && f.open == nil || old.Size == attr.Size && old.Mtime == attr.Mtime
}

// isSame reports whether look shows this file. The caller holds File.change.
func (f *File) isSame(ctx context.Context, look *Look) bool {
	old := f.version.Attr
	switch {
	case !f.Resembles(look.Attr):
		return false
	case old.Stable() || old.ETag != "", look.IsStored() && old.SameVersion(look.Attr):
		return true
	case !old.SameVersion(look.Attr) && !look.HasOtherNames() && !f.state.unseen() && len(f.host.Paths()) > 1:
		return false // we have linked the names, and the source cannot say whether they still are
	case f.open == nil:
		return true
	}
	held := f.Held()
	if held == nil {
		return old.SameVersion(look.Attr) || f.continuesCache(ctx, look)
	}
	defer source.Release(held)
	if look.Numbering == source.Unproven && old.ID == look.ID {
		return true
	}
	// Only an open needs to know what the same attributes may hide.
	if _, vouched := f.open.content.Connected(); old.SameVersion(look.Attr) && (!look.opens || vouched && !f.racy) {
		return true
	}
	if old.ByName() {
		return f.continuesByContent(ctx, look)
	}
	switch ours, err := held.Stat(ctx, source.Fresh); {
	case err != nil:
		return old.SameVersion(look.Attr) || f.continuesCache(ctx, look)
	case ours.SameVersion(look.Attr):
		return !look.opens && look.Numbering == source.Unnumbered || f.agrees(ctx, look, f.smallCompare())
	default: // only a file that is being appended to can have moved on since the look
		return ours.Size > look.Size && look.Size >= max(old.Size, 1) && f.agrees(ctx, look, 0)
	}
}

// smallCompare spares a file that we are writing, which is never settled, the comparison of all.
func (f *File) smallCompare() int64 {
	if len(f.open.writers) > 0 {
		return 0
	}
	return smallCompare
}

// continuesByContent is isSame where a descriptor's attributes say nothing.
func (f *File) continuesByContent(ctx context.Context, look *Look) bool {
	switch old := f.version.Attr; {
	case look.Size == old.Size && f.state.unseen():
		return true
	case old.SameVersion(look.Attr):
		return f.agrees(ctx, look, f.smallCompare())
	case look.Size == old.Size:
		return look.Size <= maxCompare && f.agrees(ctx, look, maxCompare)
	case look.Size < old.Size:
		if ours := f.open.content.Handle(); ours != nil {
			defer source.Release(ours)
			if _, err := ours.File.ReadAt(ctx, make([]byte, 1), look.Size); !errors.Is(err, io.EOF) {
				return false
			}
		}
	}
	return f.agrees(ctx, look, 0)
}

// agrees compares the descriptor that we read from with the file of look. If
// either cannot be read, there is no evidence against.
func (f *File) agrees(ctx context.Context, look *Look, whole int64) bool {
	ours := f.open.content.Handle()
	if ours == nil {
		return true
	}
	defer source.Release(ours)
	theirs, err := look.reader(ctx)
	if err != nil {
		return !source.IsGone(err)
	}
	return sameBytes(ctx, func(p []byte, off int64) error { return source.ReadFull(ctx, ours.File, p, off) }, theirs.File, look.Size, whole)
}

// continuesCache is isSame for a file that has changed while its readers had only
// the cache. It is theirs if it still starts with what they have.
func (f *File) continuesCache(ctx context.Context, look *Look) bool {
	size, whole := f.version.Size, int64(0)
	if look.Size == size {
		whole = maxCompare
	}
	if look.Size < size || whole > 0 && size > whole {
		return false
	}
	theirs, err := look.reader(ctx)
	return err == nil && sameBytes(ctx, f.open.content.ReadCached, theirs.File, size, whole)
}

// sameBytes compares the first size bytes of two files: all if that is at most
// whole, and else a sample at each end.
func sameBytes(ctx context.Context, ours func(p []byte, off int64) error, theirs source.File, size, whole int64) bool {
	same := func(off, length int64) bool {
		a, b := make([]byte, length), make([]byte, length)
		read := make(chan error, 1)
		go func() { read <- source.ReadFull(ctx, theirs, b, off) }()
		return errors.Join(ours(a, off), <-read) == nil && bytes.Equal(a, b)
	}
	head := min(size, sampleSize)
	if !same(0, head) {
		return false
	}
	off := head
	if size > whole {
		off = max(size-sampleSize, head)
	}
	for ; off < size; off += smallCompare {
		if !same(off, min(size-off, smallCompare)) {
			return false
		}
	}
	return true
}
