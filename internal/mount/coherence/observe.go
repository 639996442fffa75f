package coherence

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A Look is what the server itself has shown under one of a file's names, with
// the means to look closer. Close it.
type Look struct {
	source.Observation
	// Object is what was seen. It may be nil if the file is not in use.
	Object source.Object

	opens  bool           // Object has been opened for a use of the file
	opened time.Time      // when the source was asked for read
	read   *source.Shared // Object, open for reading
	own    bool           // we have opened read
}

// Opened returns the look at a file that has been opened with flags since the
// time opened. The caller still closes the file.
func Opened(seen source.Observation, file *source.Shared, flags int, opened time.Time) *Look {
	look := &Look{Observation: seen, Object: file, opens: true, opened: opened}
	if reads(flags) && !look.IsStored() {
		look.read = file
	}
	return look
}

// IsStored reports whether the look has opened nothing but a file's stored attributes.
func (look *Look) IsStored() bool { return source.IsStored(look.Object) }

func reads(flags int) bool  { return flags&unix.O_ACCMODE != unix.O_WRONLY }
func writes(flags int) bool { return flags&unix.O_ACCMODE != unix.O_RDONLY }

// Close closes what a closer look has opened.
func (look *Look) Close() {
	if look.own {
		source.Release(look.read)
	}
}

func (look *Look) reader(ctx context.Context) (*source.Shared, error) {
	if look.read == nil {
		if look.Object == nil {
			return nil, unix.EBADF
		}
		file, err := look.Object.Open(ctx, "", unix.O_RDONLY)
		if err != nil {
			return nil, err
		} else if source.IsStored(file) {
			source.Release(file)
			return nil, source.ErrAway
		}
		look.read, look.own = source.Share(file), true
	}
	return look.read, nil
}

// Matches reports whether attr has nothing new, but perhaps the atime.
func (f *File) Matches(attr source.Attr) bool {
	old := f.Attr()
	old.Atime, old.Numbering = attr.Atime, attr.Numbering
	return old == attr && f.State() != Frozen
}

// Renew takes an answer of the source's own cache, and reports whether that shows the file as it was.
// The attributes then count as new, but overrule no other answer. It will not do after [File.Touched].
func (f *File) Renew(seen source.Observation) bool {
	if !f.change.TryLock() {
		return false
	}
	defer f.change.Unlock()
	if !f.Matches(seen.Attr) {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	renews := !f.seen.IsZero() && f.stamp < seen.Stamp
	if renews {
		f.version.Atime, f.seen = seen.Atime, seen.At
	}
	return renews
}

// AskedSince reports whether the server has been asked about the file since stamp.
func (f *File) AskedSince(stamp uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.stamp > stamp && !f.seen.IsZero()
}

// WasSeen reports whether the source has shown the file since our last change to it.
func (f *File) WasSeen() bool { return f.AskedSince(0) }

// Observe brings the file up to date with look. It reports false if that shows
// another file, and the name is then no longer this one's.
func (f *File) Observe(ctx context.Context, look *Look) bool {
	if f.confirms(look.Observation) { // most looks need not wait behind a write
		return true
	}
	f.change.Lock()
	defer f.change.Unlock()
	return f.observe(ctx, look)
}

func (f *File) confirms(seen source.Observation) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	same := seen.Attr == f.version.Attr && !f.state.unseen() && f.state != Frozen
	if same {
		f.recordLocked(seen)
	}
	return same
}

func (f *File) recordLocked(seen source.Observation) {
	if seen.Stamp > f.stamp {
		f.stamp, f.seen = seen.Stamp, seen.At
	}
}

func (f *File) knowsBetter(seen source.Observation) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return seen.Stamp < f.stamp
}

func (f *File) observe(ctx context.Context, look *Look) bool {
	if f.knowsBetter(look.Observation) {
		if !look.opens {
			return f.Resembles(look.Attr)
		}
		// The descriptor will be read from, so the version must be its own.
		if !look.SameVersion(f.version.Attr) {
			seen, err := f.files.Stat(ctx, look.Object, source.Fresh)
			if err != nil {
				return false
			}
			look.Observation = seen
		}
	}
	if !f.isSame(ctx, look) {
		return false
	}
	return f.take(ctx, look)
}

// take takes over a look that is known to show this file, unless its readers would
// be left with nothing. Then it freezes the file, and reports false.
func (f *File) take(ctx context.Context, look *Look) bool {
	unchanged := f.version.SameVersion(look.Attr)
	if !unchanged && f.open != nil && (f.state == Backed || !f.keepReadable(ctx, look)) {
		f.freeze()
		return false
	}
	f.accept(look.Observation)
	switch {
	case f.open == nil || look.read == nil:
	case unchanged && look.opens:
		f.open.content.Offer(look.read, look.opened)
	default:
		f.open.content.OfferUnproven(look.read)
	}
	return true
}

// keepReadable sees to it that look has a descriptor for readers who have none.
func (f *File) keepReadable(ctx context.Context, look *Look) bool {
	if connected, _ := f.open.content.Connected(); connected || f.open.readers == 0 {
		return true
	}
	reader, err := look.reader(ctx)
	if err != nil {
		return len(f.open.writers) > 0
	}
	attr, err := reader.Stat(ctx, source.Known)
	return err == nil && attr.ID == look.ID
}

// Refresh asks about the file by way of a descriptor, so that its name does not
// matter. It reports false if the file has none that could tell.
func (f *File) Refresh(ctx context.Context) (asked bool, _ error) {
	f.Settle(ctx)
	version, _ := f.Version()
	if f.State() == Frozen || version.ETag != "" && f.InUse() { // neither can change
		return true, nil
	}
	held := f.Held()
	if held == nil {
		return false, nil
	}
	defer source.Release(held)
	if version.ByName() || held.File == nil && version.Numbering == source.Unnumbered {
		return false, nil
	}
	seen, err := f.files.Stat(ctx, held, source.Fresh)
	if err != nil || f.confirms(seen) {
		return true, err
	}
	look := &Look{Observation: seen, Object: held}
	defer look.Close()
	f.change.Lock()
	defer f.change.Unlock()
	if f.state != Frozen && !f.knowsBetter(seen) {
		f.take(ctx, look)
	}
	return true, nil
}

// accept takes seen, which is known to be of this file, for the truth. The first
// after a change of ours is put down to that change, if the size fits.
func (f *File) accept(seen source.Observation) {
	switch {
	case f.state == Frozen:
	case !f.state.unseen() || seen.Size != f.version.Size || f.open.edits.unchecked:
		f.adopt(seen)
	case f.state == Lost:
		version := content.Seen(seen.Attr)
		f.dropData(version)
		f.setVersion(version, seen)
		f.racy = seen.Coarse()
	default:
		f.setVersion(content.Version{Attr: seen.Attr}, seen)
		f.fire(evFollow)
		f.open.content.Follow(f.version)
	}
}

// adopt takes seen for the truth, whoever has changed the file.
func (f *File) adopt(seen source.Observation) {
	old := f.version.Attr
	version := content.Version{Attr: seen.Attr, Settles: f.version.Settles}
	changed := !old.SameVersion(seen.Attr) || f.state.unseen()
	if changed {
		// The data goes first, so that no page is filled from it under the new attributes.
		if version = content.Seen(seen.Attr); f.open != nil {
			f.dropData(version)
			f.racy = f.racy || isUnsettled(version)
		}
	}
	f.mu.Lock()
	f.version = version
	f.recordLocked(seen)
	news := changed || !sameRights(old, seen.Attr)
	if news {
		f.kernel.changed(seen.Size, changed)
	}
	if f.mu.Unlock(); news {
		f.host.Changed(old, seen.Attr)
	}
}

func sameRights(a, b source.Attr) bool { return a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID }

// isUnsettled reports whether a file can change for a noticeable time yet, and
// still show this version.
func isUnsettled(version content.Version) bool {
	return version.Coarse() && time.Now().Before(version.Settles)
}

// dropData discards the cached data, and starts again with that of version.
func (f *File) dropData(version content.Version) {
	if f.state.dirty() {
		f.fire(evAdopt)
	}
	f.open.edits = edits{pause: f.open.edits.pause, unbuffered: f.open.edits.unbuffered}
	f.open.content.Adopt(version)
}

func (f *File) setVersion(version content.Version, seen source.Observation) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.version = version
	f.recordLocked(seen)
}
