package mount

import (
	"context"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

func changeOf(in *fuse.SetAttrIn) (c source.Change) {
	stamp := func(set, now uint32, sec uint64, nsec uint32) *source.Time {
		switch {
		case in.Valid&now != 0:
			return &source.Now
		case in.Valid&set != 0:
			return &source.Time{Sec: int64(sec), Nsec: nsec}
		}
		return nil
	}
	c.Atime = stamp(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec)
	c.Mtime = stamp(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec)
	if mode, ok := in.GetMode(); ok {
		c.Mode = &mode
	}
	if uid, ok := in.GetUID(); ok {
		c.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		c.GID = &gid
	}
	if size, ok := in.GetSize(); ok {
		c.Size = new(int64(size))
		if c.Mtime == &source.Now && c.Atime == nil {
			c.Mtime = nil // truncating sets it, and by itself only the owner may
		}
	}
	return c
}

func (fs *filesystem) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) (status fuse.Status) {
	change, req := changeOf(in), newRequest(cancel, &in.InHeader)
	var h *handle
	if id, ok := in.GetFh(); ok {
		h = fs.files.get(id)
	}
	*out, status = ask(fs, req, func(ctx context.Context, fc *face) (fuse.AttrOut, error) {
		err := fs.changeFile(ctx, fc, req, func(r *route, isRetry bool) error {
			switch {
			case h != nil || !fc.file.version.IsRegular():
			case !isRetry && (fc.file.open == nil || change.Size != nil) && fs.mayBeMisnamed(ctx, fc):
				return unix.ESTALE // it came by name: a descriptor's truncation has a handle
			case !fs.isReplaced(ctx, fc.file, r, change):
			case isRetry:
				return fs.writable.SetAttr(ctx, r.path, change)
			default:
				return unix.ESTALE
			}
			return fs.setAttr(ctx, fc, h, r, change)
		})
		if err != nil {
			return fuse.AttrOut{}, err
		}
		fc.file.mu.Lock()
		defer fc.file.mu.Unlock()
		return fs.describe(fc, fs.timeoutsOf(fc.file).Attr), nil
	}, nil)
	return status
}

// changeFile runs work with a route to fc's file and its lock. If the path has
// stopped leading there, the kernel is told to look again.
func (fs *filesystem) changeFile(ctx context.Context, fc *face, req request, work func(r *route, isRetry bool) error) error {
	if fs.writable == nil {
		return unix.EROFS
	}
	r, err := fs.tree.routeTo(ctx, fc.file)
	if err != nil {
		return err
	}
	defer r.end()
	fc.file.mu.Lock()
	defer fc.file.mu.Unlock()
	isRetry := fs.retries.take(req.caller.Pid, fc).byName
	switch err = work(r, isRetry); {
	case isGone(err) && isRetry:
		return unix.ENOENT
	case isGone(err):
		return unix.ESTALE
	}
	return err
}

// isReplaced reports whether a change must not go to the file that r leads to
// now. The kernel does not say whether it came by name or by descriptor.
func (fs *filesystem) isReplaced(ctx context.Context, f *file, r *route, change source.Change) bool {
	if fs.tree.isOrphan(f) {
		return f.open == nil || change.Size != nil
	} else if f.open == nil && change.Size == nil && !hasOtherNames(f.version.Attr) {
		return false // it came by name, and goes to whatever has that now
	}
	o, err := fs.stat(ctx, r.path, source.Fresh)
	replaced := isGone(err) || err == nil && !fs.observe(ctx, f, o, r.path)
	if replaced {
		fs.lose(f, r.last)
	}
	return replaced
}

func (fs *filesystem) setAttr(ctx context.Context, fc *face, h *handle, r *route, change source.Change) error {
	f, size := fc.file, change.Size
	change.Size = nil
	if fs.dropsPrivilegeOnly(f, change) {
		// This comes ahead of a write, and must work for a writer who is not the owner.
		ctx := source.WithCaller(ctx, source.Caller{})
		if err := fs.setMetadata(ctx, f, r, change); err != nil && !errors.Is(err, unix.EPERM) {
			return err
		}
		change.Mode = nil
	}
	if size != nil {
		if err := fs.truncate(ctx, fc, h, r, *size); err != nil {
			return err
		}
	}
	if change == (source.Change{}) {
		return nil
	}
	return fs.setMetadata(ctx, f, r, change)
}

// dropsPrivilegeOnly reports whether change clears the setuid or setgid bit of a
// file that is open for writing, and does nothing else.
func (fs *filesystem) dropsPrivilegeOnly(f *file, change source.Change) bool {
	const privilege = unix.S_ISUID | unix.S_ISGID
	mode := f.version.Mode & 0o7777
	return f.anyWriter() != nil && change.Mode != nil && change == source.Change{Mode: change.Mode} &&
		*change.Mode != mode && *change.Mode&^mode == 0 && (*change.Mode^mode)&^privilege == 0
}

func (fs *filesystem) setMetadata(ctx context.Context, f *file, r *route, change source.Change) error {
	var via source.Changer = f.anyWriter()
	if !fs.tree.isOrphan(f) {
		return fs.alter(ctx, f, alteration{from: r.path, to: r.path, setsMtime: change.Mtime != nil, apply: func() error {
			if via != nil {
				if err := via.SetAttr(ctx, change); !errors.Is(err, source.ErrByPathOnly) {
					return err
				}
			}
			return fs.writable.SetAttr(ctx, r.path, change)
		}})
	}
	var file source.File = f.anyWriter()
	if f.open != nil && via == nil {
		if h := f.open.content.Handle(); h != nil {
			defer h.Release()
			file = h.File
			via, _ = h.File.(source.Changer)
		}
	}
	if via == nil {
		return unix.ESTALE
	}
	if err := via.SetAttr(ctx, change); err != nil {
		return err
	}
	o, err := fs.statHandle(ctx, file)
	if err == nil {
		fs.accept(f, o)
	}
	return err
}

func (fs *filesystem) truncate(ctx context.Context, fc *face, h *handle, r *route, size int64) error {
	f, change := fc.file, source.Change{Size: &size}
	e := edit{face: fc, empties: size == 0}
	result := func(err error) (effect, error) {
		if err != nil {
			return effect{size: new(f.version.Size), unknown: !errors.Is(err, unix.EACCES) && !errors.Is(err, unix.EPERM)}, err
		}
		return effect{size: &size}, nil
	}
	if h != nil && h.writer != nil && !h.released {
		e.apply = func() (effect, error) { return result(h.writer.SetAttr(ctx, change)) }
		return fs.editVia(ctx, h, e)
	}
	if fs.tree.isOrphan(f) {
		return unix.ESTALE
	}
	if err := fs.openContent(f, r.path); err != nil {
		return err
	}
	defer fs.closeIfUnused(f)
	e.stat = func(ctx context.Context) (observation, error) { return fs.stat(ctx, r.path, source.Fresh) }
	e.apply = func() (effect, error) { return result(fs.writable.SetAttr(ctx, r.path, change)) }
	err := fs.edit(ctx, e)
	fs.finishEdits(ctx, f, nil)
	return err
}
