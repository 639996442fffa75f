package mount

import (
	"context"
	"path/filepath"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

func putEntry(out *fuse.EntryOut, e vfs.Entry) {
	if out.SetEntryTimeout(e.Lease); e.Node != nil {
		out.NodeId, out.Attr = e.Node.ID(), attrOf(e.Attrs)
		out.SetAttrTimeout(e.Lasts)
	}
}

// takeBack undoes an entry that the kernel never heard of.
func (s *server) takeBack(e vfs.Entry) {
	if e.Node != nil {
		s.fs.Forget(e.Node.ID(), 1)
	}
}

// entry answers a request whose reply is a name in its folder.
func (s *server) entry(req request, out *fuse.EntryOut, work func(ctx context.Context, dir *vfs.Node) (vfs.Entry, error)) fuse.Status {
	e, status := ask(s, req, work, s.takeBack)
	putEntry(out, e)
	return status
}

func (s *server) Lookup(cancel <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if status, temporary := s.lookUpTemporary(h.NodeId, name, out); temporary {
		return status
	}
	return s.entry(newRequest(cancel, h), out, func(ctx context.Context, dir *vfs.Node) (vfs.Entry, error) {
		e, err := dir.Lookup(ctx, name)
		if err != nil && !source.IsGone(err) && s.hasMountsUnder(dir, name) {
			// At any other error the kernel takes the name for gone, and unmounts them.
			err = unix.ENOMEM
		}
		return e, err
	})
}

// hasMountsUnder reports whether anything is mounted on name in dir, or below that.
func (s *server) hasMountsUnder(dir *vfs.Node, name string) bool {
	path, known := dir.KnownPath(name)
	if !known {
		return false
	}
	mounts, _ := mountinfo.GetMounts(mountinfo.PrefixFilter(filepath.Join(s.kernel.mountpoint, path))) // if in doubt, there are none
	return len(mounts) > 0
}

func (s *server) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	mode := in.Mode
	return s.entry(newRequest(cancel, &in.InHeader).masked(in.Umask), out, func(ctx context.Context, dir *vfs.Node) (vfs.Entry, error) {
		return dir.Mkdir(ctx, name, mode)
	})
}

func (s *server) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	mode, rdev := in.Mode, in.Rdev
	return s.entry(newRequest(cancel, &in.InHeader).masked(in.Umask), out, func(ctx context.Context, dir *vfs.Node) (vfs.Entry, error) {
		return dir.Mknod(ctx, name, mode, rdev)
	})
}

func (s *server) Symlink(cancel <-chan struct{}, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return s.entry(newRequest(cancel, h), out, func(ctx context.Context, dir *vfs.Node) (vfs.Entry, error) {
		return dir.Symlink(ctx, name, target)
	})
}

func (s *server) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	id := in.Oldnodeid
	return s.entry(newRequest(cancel, &in.InHeader), out, func(ctx context.Context, dir *vfs.Node) (vfs.Entry, error) {
		old, release := s.fs.Use(id)
		if old == nil {
			return vfs.Entry{}, unix.ESTALE
		}
		defer release()
		return dir.Link(ctx, name, old)
	})
}

func (s *server) Unlink(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return s.do(newRequest(cancel, h), func(ctx context.Context, dir *vfs.Node) error { return dir.Unlink(ctx, name) })
}

func (s *server) Rmdir(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return s.do(newRequest(cancel, h), func(ctx context.Context, dir *vfs.Node) error { return dir.Rmdir(ctx, name) })
}

func (s *server) Rename(cancel <-chan struct{}, in *fuse.RenameIn, name, toName string) fuse.Status {
	toDir, flags := s.fs.Node(in.Newdir), in.Flags
	if toDir == nil {
		return fuse.Status(unix.ESTALE)
	}
	return s.do(newRequest(cancel, &in.InHeader), func(ctx context.Context, dir *vfs.Node) error {
		return dir.Rename(ctx, name, toDir, toName, flags)
	})
}
