package coherence

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// Errors of the ways to open a File.
var (
	// ErrAnother means that what was opened at the source is not this file.
	ErrAnother = errors.New("the name leads to another file")
	// ErrNotAtHand means that the file must be opened at the source.
	ErrNotAtHand = errors.New("the file is neither cached nor held")
)

// A Use is one open of a regular file.
type Use struct {
	file    *File
	content *content.File
	reads   bool
	writer  *source.Shared // nil if it only reads
	closed  bool           // guarded by File.change
}

// Content returns the file's data, which can be read with no lock.
func (u *Use) Content() *content.File { return u.content }

// Reads reports whether u can read.
func (u *Use) Reads() bool { return u.reads }

// Writes reports whether u can write.
func (u *Use) Writes() bool { return u.writer != nil }

// Open starts a use of the file that look has opened with flags.
func (f *File) Open(ctx context.Context, look *Look, flags int) (*Use, error) {
	f.change.Lock()
	defer f.change.Unlock()
	if f.state == Backed && writes(flags) { // a shared mapping would write to the blob
		f.freeze()
	}
	if f.state == Frozen {
		return nil, ErrAnother
	}
	wasOpen, before := f.open != nil, f.version.Attr
	if !f.observe(ctx, look) {
		return nil, ErrAnother
	}
	// To open the content would discard any of another version, and a mapping could only crash its program.
	if look.IsStored() && !wasOpen && look.Size > 0 && !f.files.contents.Holds(f.key(), look.Attr) {
		return nil, source.ErrAway
	}
	if err := f.openContent(); err != nil {
		return nil, err
	}
	switch {
	case wasOpen || look.read == nil:
	case before.SameVersion(look.Attr):
		f.open.content.Offer(look.read, look.opened)
	default:
		f.open.content.OfferUnproven(look.read)
	}
	var writer *source.Shared
	if writes(flags) {
		writer = source.Share(look.Object)
	}
	return f.attach(flags, writer), nil
}

// Connect gives the file's readers the descriptor of look, and reports whether
// that is on this file.
func (f *File) Connect(ctx context.Context, look *Look) bool {
	f.change.Lock()
	defer f.change.Unlock()
	return f.observe(ctx, look)
}

// NeedsConnect reports whether the file has readers who have only the cache.
func (f *File) NeedsConnect() bool {
	f.change.Lock()
	defer f.change.Unlock()
	if f.open == nil || f.open.readers == 0 || f.state == Frozen {
		return false
	}
	connected, _ := f.open.content.Connected()
	return !connected
}

// OpenCached starts a use for reading without asking the source, if all the data is
// cached or a descriptor is held. If not, it returns what orElse does.
func (f *File) OpenCached(ctx context.Context, orElse func() (*Use, error)) (*Use, error) {
	f.change.Lock()
	var use *Use
	if f.state != Frozen && f.openContent() == nil {
		if f.isAtHand(ctx) {
			use = f.attach(unix.O_RDONLY, nil)
		} else {
			defer f.open.content.Keep()()
			f.closeIfUnused()
		}
	}
	if f.change.Unlock(); use == nil {
		return orElse()
	}
	return use, nil
}

// HoldIfComplete reports whether the file has been opened before, is closed now, and is cached whole. It then stays so until release is called.
func (f *File) HoldIfComplete(ctx context.Context) (complete bool, release func()) {
	f.change.Lock()
	defer f.change.Unlock()
	if f.state != Closed || f.cached == "" || f.racy || f.openContent() != nil {
		return false, func() {}
	}
	defer f.closeIfUnused()
	return f.open.content.Complete(ctx), f.open.content.Keep()
}

func (f *File) isAtHand(ctx context.Context) bool {
	connected, _ := f.open.content.Connected()
	return connected || f.open.content.Complete(ctx)
}

// OpenHeld starts a use with what other uses have, for a file that cannot be
// opened at the source any more.
func (f *File) OpenHeld(ctx context.Context, flags int) (*Use, error) {
	f.change.Lock()
	defer f.change.Unlock()
	if f.open == nil || reads(flags) && !f.isAtHand(ctx) {
		return nil, ErrNotAtHand
	}
	if !writes(flags) {
		return f.attach(flags, nil), nil
	} else if len(f.open.writers) == 0 {
		return nil, ErrNotAtHand
	}
	return f.attach(flags, f.open.writers[0].writer), nil
}

func (f *File) attach(flags int, writer *source.Shared) *Use {
	f.dropIfRacy()
	u := &Use{file: f, content: f.open.content, reads: reads(flags)}
	if f.open.uses++; u.reads {
		f.open.readers++
	}
	if writer != nil {
		u.writer, f.open.writers = writer.Hold(), append(f.open.writers, u)
		f.mu.Lock()
		f.holds = slices.Insert(f.holds, 0, u.writer)
		f.mu.Unlock()
	}
	return u
}

// DropIfRacy drops what was read while the file could change unnoticed.
func (f *File) DropIfRacy() {
	f.change.Lock()
	defer f.change.Unlock()
	if f.open != nil {
		f.dropIfRacy()
	}
}

func (f *File) dropIfRacy() {
	if f.racy && f.state != Frozen {
		f.open.content.Forget()
		f.mu.Lock()
		f.kernel.pages++
		f.mu.Unlock()
	}
	f.racy = isUnsettled(f.version)
}

// WasCached reports whether the file has been opened since the mount came to know it.
func (f *File) WasCached() bool {
	f.change.Lock()
	defer f.change.Unlock()
	return f.cached != ""
}

// Key returns the path that the file's data is cached under, or "" if it has no
// name. Hard links share one copy.
func (f *File) Key() string {
	f.change.Lock()
	defer f.change.Unlock()
	return f.key()
}

// maxKeysTried is how many names of a file are searched for its data.
const maxKeysTried = 8

func (f *File) key() string {
	paths := f.host.Paths()
	if len(paths) == 0 {
		return ""
	} else if i := slices.Index(paths, f.cached); i > 0 {
		paths[0], paths[i] = paths[i], paths[0]
	}
	for i := 0; f.open == nil && len(paths) > 1 && i < min(len(paths), maxKeysTried); i++ {
		if f.files.contents.Holds(paths[i], f.version.Attr) {
			return paths[i]
		}
	}
	return paths[0]
}

// Stored returns how many bytes of the file an open would find in the cache, and whether it is pinned.
func (f *File) Stored() (bytes int64, pinned bool, _ error) {
	f.change.Lock()
	defer f.change.Unlock()
	return f.files.contents.Cached(f.key(), f.version.Attr)
}

// FollowFolder takes the file's data to its path, after a rename of a folder above it.
func (f *File) FollowFolder() {
	f.change.Lock()
	defer f.change.Unlock()
	if f.state != Frozen && f.openContent() == nil {
		f.closeIfUnused()
	}
}

// openContent gives the file its cached data, if it has not got that, and sees that this is under its path.
func (f *File) openContent() error {
	contents, path := f.files.contents, ""
	if f.open == nil || f.state != Frozen && contents.HasMoves() {
		path = f.key()
	}
	if f.open != nil {
		if path != "" && path != f.cached {
			f.open.content.Move(path)
			f.cached = path
		}
		return nil
	}
	c, err := contents.Open(path, f.cached, f.version, f.host.Connect)
	if err != nil {
		return err
	}
	f.fire(evOpen)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.open, f.cached = &opened{content: c, stored: contents.Stores(path)}, path
	return nil
}

func (f *File) closeIfUnused() {
	open := f.open
	if open == nil || open.uses > 0 {
		return
	}
	if open.edits.pause != nil {
		open.edits.pause.Stop()
	}
	abandoned := f.state.dirty() // we never learned what became of our changes
	if abandoned {
		open.content.Lose(f.version.Size)
	}
	if f.state != Frozen {
		f.fire(evClose)
	}
	f.closing = open.content.Close()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.open = nil; abandoned {
		f.version.Ctime, f.seen = source.Time{Sec: -1, Nsec: 1}, time.Time{} // no observation is of this version
	}
}

// Close ends the use. It flushes what the pages of a mapping have brought since
// the last flush, and returns the error of that.
func (u *Use) Close(ctx context.Context) error {
	u.file.change.Lock()
	defer u.file.change.Unlock()
	return u.close(ctx)
}

// TryClose is Close if that need not wait, and reports whether it was.
func (u *Use) TryClose() bool {
	if u.writer != nil || !u.file.change.TryLock() {
		return false
	}
	defer u.file.change.Unlock()
	return u.close(context.Background()) == nil
}

func (u *Use) close(ctx context.Context) (err error) {
	f := u.file
	if u.writer != nil {
		if f.state.dirty() {
			err = u.flush(ctx, u.writer.File.Flush)
		}
		f.open.writers = slices.DeleteFunc(f.open.writers, func(other *Use) bool { return other == u })
		if f.open.edits.via == u.writer { // it is about to close
			f.open.edits.via = nil
		}
		f.letGo(u.writer)
	}
	if f.open.uses--; u.reads {
		f.open.readers--
	}
	u.closed = true
	f.closeIfUnused()
	return err
}

// Back returns a hold on the blob, if the kernel may read that by itself. The file
// is then Backed, and freezes at any change, until [File.Unback].
func (u *Use) Back(ctx context.Context) (store.BackingRef, bool) {
	f := u.file
	f.change.Lock()
	defer f.change.Unlock()
	if f.state != Clean || f.racy || len(f.open.writers) > 0 {
		return store.BackingRef{}, false
	}
	access, err := u.content.Access(ctx)
	if err != nil {
		return store.BackingRef{}, false
	}
	defer access.End()
	ref, ok := access.BackingRef()
	if ok {
		f.fire(evBack)
	}
	return ref, ok
}

// Unback ends a [Use.Back], before the last use is closed.
func (f *File) Unback() {
	f.change.Lock()
	defer f.change.Unlock()
	if f.state == Backed {
		f.fire(evUnback)
	}
}
