package mount

import (
	"bytes"
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/meta"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An observation is what the source said of a file, and when it was asked.
type observation struct {
	attr  source.Attr
	stamp uint64
	at    time.Time
	// checks says that the server itself has shown the file under its name.
	checks bool
	// hearsay says that the source's own cache may have answered, and may be
	// as old as what we knew. It does not make that last any longer.
	hearsay bool
}

// observing starts an observation. Call it before asking the source.
func (fs *filesystem) observing() observation {
	return observation{stamp: fs.clock.Add(1), at: time.Now()}
}

func (fs *filesystem) stat(ctx context.Context, path string, fresh source.Freshness) (o observation, err error) {
	o = fs.observing()
	o.checks = fresh == source.Fresh || !fs.sourceCaches
	answer := fs.metadata.Ask(path, false, func() (a meta.Answer, keep bool) {
		a.Attr, a.Err = fs.source.Stat(ctx, path, fresh)
		// A file with several names can change through another.
		return a, a.Err == nil && !hasOtherNames(a.Attr) || errors.Is(a.Err, unix.ENOENT)
	})
	o.attr = answer.Attr
	return o, answer.Err
}

func (fs *filesystem) statHandle(ctx context.Context, h source.File) (o observation, err error) {
	o = fs.observing()
	o.attr, err = h.Stat(ctx)
	return o, err
}

// observe brings f up to date with what was seen at path. It reports false, and
// changes nothing, if that was another file. The caller holds f.mu.
func (fs *filesystem) observe(ctx context.Context, f *file, o observation, path string) bool {
	if o.stamp < f.stamp {
		// We know better already, unless all that we know since is of a handle.
		return o.stamp < f.checked || !o.checks || o.attr.Ino == f.version.Ino || f.isFolder || !o.attr.Stable && !f.isHeld()
	}
	if !fs.isSameFile(ctx, f, o.attr, path) {
		return false
	}
	fs.accept(f, o)
	return true
}

// isSameFile reports whether attr, seen at path, may be taken for f's.
func (fs *filesystem) isSameFile(ctx context.Context, f *file, attr source.Attr, path string) bool {
	old := f.version.Attr
	switch {
	case old.Type() != attr.Type():
		return false
	case attr.IsDir(), attr.SameVersion(old):
		return true // a folder is its path, so a shell's stays good when it is made anew
	case attr.Stable || old.Stable, hasOtherNames(old):
		return attr.ID == old.ID
	case f.open == nil || f.open.handles == 0:
		return attr.IsRegular()
	case f.isHeld() && attr.Ino != old.Ino:
		return false // even a number that is not stable holds while the file is open
	case len(f.open.writers) > 0 && attr.Ino == 0:
		held, err := f.anyWriter().Stat(ctx)
		return err == nil && held.SameVersion(attr)
	case len(f.open.writers) > 0:
		return true
	}
	// Nothing tells a rewrite from a replacement. A reader must not slide from
	// one file into another, so it keeps what it has unless the file only grew.
	return attr.Size > old.Size && fs.hasGrown(ctx, f, path)
}

// isHeld reports whether we have f open at the source.
func (f *file) isHeld() bool {
	return f.open != nil && (len(f.open.writers) > 0 || f.open.content.Connected())
}

// hasGrown reports whether the longer file at path continues the open file f.
func (fs *filesystem) hasGrown(ctx context.Context, f *file, path string) bool {
	size := f.version.Size
	if h := f.open.content.Handle(); h != nil {
		defer h.Release()
		n, _ := h.ReadAt(ctx, make([]byte, 1), size)
		return n == 1
	}
	start := max(size-tailSample, 0)
	ours, theirs := make([]byte, size-start), make([]byte, size-start)
	if f.open.content.ReadCached(ours, start) != nil {
		return false
	}
	h, err := fs.source.Open(ctx, path)
	if err != nil {
		return false
	}
	shared := content.Share(h)
	defer shared.Release()
	grown := readFull(ctx, h, theirs, start) == nil && bytes.Equal(ours, theirs)
	if grown { // next time the cache may have nothing to compare
		f.open.content.Lend(shared)
	}
	return grown
}

func readFull(ctx context.Context, h source.File, p []byte, off int64) error {
	for len(p) > 0 {
		n, err := h.ReadAt(ctx, p, off)
		if p, off = p[n:], off+int64(n); err != nil && len(p) > 0 {
			return err
		}
	}
	return nil
}

// adopt takes o for the truth about f. The caller holds f.mu.
func (fs *filesystem) adopt(f *file, o observation) {
	old := f.version.Attr
	f.record(o)
	if old.Mode != o.attr.Mode || old.UID != o.attr.UID || old.GID != o.attr.GID {
		if f.told++; fs.shared {
			for _, fc := range fs.tree.facesOf(f) {
				fs.dropAttrs(fc)
			}
		}
	}
	if old.SameVersion(o.attr) {
		f.version.Attr = o.attr
		return
	}
	f.version = content.Seen(o.attr)
	f.told++
	f.pages++
	if fs.metadata != nil {
		fs.metadata.Changed(fs.tree.pathOf(f), false)
	}
	if f.open != nil {
		f.racy = f.racy || o.attr.Coarse() && time.Now().Before(f.version.Settles)
		f.open.edits = edits{pause: f.open.edits.pause}
		f.open.content.Adopt(f.version)
		fs.changedUnderHandles(f, old)
	}
}

// record notes when f's attributes were asked for.
func (f *file) record(o observation) {
	if f.stamp = o.stamp; o.checks {
		f.checked = o.stamp
	}
	if !o.hearsay {
		f.seen = o.at
	}
}

// changedUnderHandles lets the handles that are open on f see that it is no
// longer old, which is zero if the change was one of ours that went astray.
func (fs *filesystem) changedUnderHandles(f *file, old source.Attr) {
	now, ours := f.version.Attr, old == source.Attr{}
	for _, fc := range fs.tree.facesOf(f) {
		switch b := fc.backing; {
		case b != nil:
			fs.tree.retire(fc)
			if now.Size != old.Size || now.Mtime != old.Mtime { // a chmod is not worth reading the file for
				fs.work.Go(func() { fs.catchUp(fs.running, fc, b, ours) })
			}
		case fc.handles == 0:
		case !ours && fs.policy.Inval == meta.InvalSize && now.Size == old.Size:
		case !ours && fs.policy.Inval == meta.InvalExplicit && now.Size > old.Size:
			fs.notify(notice{node: fc.id, off: old.Size})
		default:
			fs.notify(notice{node: fc.id})
		}
	}
}

// lose takes a name from f, because the source no longer has f under it. The
// caller holds f.mu.
func (fs *filesystem) lose(f *file, l link) { fs.unlink(f, l, false) }

func (fs *filesystem) unlink(f *file, l link, kernelKnows bool) {
	if l.dir == nil {
		return
	}
	fs.tree.unlink(l, f, kernelKnows)
	if f.open != nil && fs.tree.isOrphan(f) {
		f.open.content.Hide()
	}
}
