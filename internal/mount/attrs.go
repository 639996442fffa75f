package mount

import (
	"context"
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

func (fs *filesystem) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) (status fuse.Status) {
	// The kernel also asks after each read, for the atime alone.
	if fc := fs.tree.face(in.NodeId); fc != nil && fc.file.mu.TryLock() {
		timeout := fs.timeoutsOf(fc.file).Attr
		valid := time.Since(fc.file.seen) < timeout
		if valid {
			*out = fs.describe(fc, timeout)
		}
		if fc.file.mu.Unlock(); valid {
			return fuse.OK
		}
	}
	req := newRequest(cancel, &in.InHeader)
	*out, status = ask(fs, req, func(ctx context.Context, fc *face) (fuse.AttrOut, error) {
		f := fc.file
		switch err := fs.refresh(ctx, f); {
		case err == nil:
		case f == fs.tree.root: // it stays visible when the source is away, so that it can be unmounted
		case errors.Is(err, unix.ESTALE) && fs.retries.justLookedUp(req.caller.Pid, fc): // it was there a moment ago
		default:
			return fuse.AttrOut{}, err
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		return fs.describe(fc, fs.timeoutsOf(f).Attr), nil
	}, nil)
	return status
}

// refresh brings f's attributes up to date. If f has been deleted or replaced,
// it returns ESTALE, unless f is open: then it stays as it was.
func (fs *filesystem) refresh(ctx context.Context, f *file) error {
	for {
		r, err := fs.tree.routeTo(ctx, f)
		if err != nil {
			return err
		}
		orphan := fs.tree.isOrphan(f)
		found := false
		if !orphan {
			found, err = fs.refreshAt(ctx, f, r)
		}
		r.end()
		if orphan {
			return fs.refreshOrphan(ctx, f)
		}
		if found || err != nil {
			return err
		}
	}
}

// refreshAt reports whether f is still at the end of r. If not, f loses that name.
func (fs *filesystem) refreshAt(ctx context.Context, f *file, r *route) (found bool, _ error) {
	o, err := fs.stat(ctx, r.path, source.Fresh)
	if err != nil && (!isGone(err) || f == fs.tree.root) {
		return false, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if found = err == nil && fs.observe(ctx, f, o, r.path); !found {
		fs.lose(f, r.last)
		fs.dropName(r.last)
	}
	return found, nil
}

func (fs *filesystem) refreshOrphan(ctx context.Context, f *file) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.open == nil {
		if f.version.Nlink == 0 { // we deleted it, and a process still has it for its folder
			return nil
		}
		return unix.ESTALE
	}
	if w := f.anyWriter(); w != nil {
		nlink := f.version.Nlink
		o, err := fs.statHandle(ctx, w)
		if err == nil {
			o.attr.Nlink = min(o.attr.Nlink, nlink) // the source may have hidden it instead
			fs.accept(f, o)
			return nil
		}
	}
	if h := f.open.content.Handle(); h != nil {
		defer h.Release()
		// Without stable numbers, a handle may show the file that has taken the name.
		if o, err := fs.statHandle(ctx, h); err == nil && o.attr.Stable && o.attr.ID == f.version.ID {
			fs.accept(f, o)
			return nil
		}
	}
	f.seen = time.Now()
	return nil
}

// atPath runs work on the path of the file that req is about.
func atPath[T any](fs *filesystem, req request, work func(ctx context.Context, path string) (T, error)) (T, fuse.Status) {
	return ask(fs, req, func(ctx context.Context, fc *face) (none T, _ error) {
		r, err := fs.tree.routeTo(ctx, fc.file)
		if err != nil {
			return none, err
		}
		defer r.end()
		isRetry := fs.retries.justLookedUp(req.caller.Pid, fc)
		if fs.tree.isOrphan(fc.file) && !isRetry {
			return none, unix.ESTALE
		}
		value, err := work(ctx, r.path)
		if isRetry && errors.Is(err, unix.ESTALE) {
			err = unix.ENOENT
		}
		return value, err
	}, nil)
}

func (fs *filesystem) Readlink(cancel <-chan struct{}, h *fuse.InHeader) ([]byte, fuse.Status) {
	target, status := atPath(fs, newRequest(cancel, h), func(ctx context.Context, path string) (string, error) {
		target, err := fs.source.Readlink(ctx, path)
		if isGone(err) || errors.Is(err, unix.EINVAL) { // EINVAL: it is no symlink any more
			err = unix.ESTALE
		}
		return target, err
	})
	return []byte(target), status
}

func (fs *filesystem) Access(cancel <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	mask := in.Mask
	_, status := atPath(fs, newRequest(cancel, &in.InHeader), func(ctx context.Context, path string) (struct{}, error) {
		return struct{}{}, fs.source.Access(ctx, path, mask)
	})
	return status
}

func (fs *filesystem) StatFs(cancel <-chan struct{}, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	st, status := ask(fs, newRequest(cancel, h), func(ctx context.Context, _ *face) (unix.Statfs_t, error) {
		return fs.source.Statfs(ctx)
	}, nil)
	*out = fuse.StatfsOut{
		Blocks: st.Blocks, Bfree: st.Bfree, Bavail: st.Bavail, Files: st.Files, Ffree: st.Ffree,
		Bsize: uint32(st.Bsize), Frsize: uint32(st.Frsize), NameLen: uint32(st.Namelen),
	}
	return status
}
