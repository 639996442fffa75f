package mount

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
)

func (s *server) putHandle(out *fuse.OpenOut, h *vfs.Handle) {
	out.Fh, out.BackingID = s.files.add(h), h.Backing
	for _, flag := range []struct {
		set bool
		bit uint32
	}{{h.KeepPages, fuse.FOPEN_KEEP_CACHE}, {h.Direct, fuse.FOPEN_DIRECT_IO}, {h.NoFlush, fuse.FOPEN_NOFLUSH}, {h.Backing != 0, fuse.FOPEN_PASSTHROUGH}} {
		if flag.set {
			out.OpenFlags |= flag.bit
		}
	}
}

// unsure is for a change that was made after its caller had been killed.
func (s *server) unsure(req request) {
	if n := s.fs.Node(req.node); n != nil {
		n.Unsure()
	}
}

func (s *server) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if s.openless {
		return fuse.ENOSYS
	}
	req, flags := newRequest(cancel, &in.InHeader), int(in.Flags)
	h, status := ask(s, req, func(ctx context.Context, n *vfs.Node) (*vfs.Handle, error) { return n.Open(ctx, flags) }, func(h *vfs.Handle) {
		if h.Close(); flags&unix.O_TRUNC != 0 {
			s.unsure(req)
		}
	})
	if status.Ok() {
		s.putHandle(out, h)
	}
	return status
}

func (s *server) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	type created struct {
		entry  vfs.Entry
		handle *vfs.Handle
	}
	flags, mode := int(in.Flags), in.Mode
	c, status := ask(s, newRequest(cancel, &in.InHeader).masked(in.Umask), func(ctx context.Context, dir *vfs.Node) (c created, err error) {
		c.entry, c.handle, err = dir.Create(ctx, name, flags, mode)
		return c, err
	}, func(c created) {
		c.handle.Close()
		c.entry.Node.Unsure()
		s.takeBack(c.entry)
	})
	if status.Ok() {
		putEntry(&out.EntryOut, c.entry)
		s.putHandle(&out.OpenOut, c.handle)
	}
	return status
}

// handle returns the handle that a request has come through, or nil.
func (s *server) handle(id uint64) *vfs.Handle {
	h := s.files.get(id)
	if h != nil {
		h.Used()
	}
	return h
}

// onHandle runs work on a handle. Its opener's credentials serve for the same user, and
// for the kernel itself, which spares each write a look at /proc.
func (s *server) onHandle(req request, id uint64, work func(context.Context, *vfs.Handle) error) fuse.Status {
	h := s.handle(id)
	if h == nil {
		return fuse.EBADF
	}
	if opener := h.Opener(); opener != nil && (opener.UID == int(req.caller.Uid) || req.caller == fuse.Caller{}) {
		req.as = opener
	}
	return s.do(req, func(ctx context.Context, _ *vfs.Node) error { return work(ctx, h) })
}

// change is onHandle for work that changes the content.
func (s *server) change(req request, id uint64, work func(context.Context, *vfs.Handle) error) fuse.Status {
	return s.onHandle(req, id, func(ctx context.Context, h *vfs.Handle) error {
		err := work(ctx, h)
		if ctx.Err() != nil {
			s.unsure(req)
		}
		return err
	})
}

func (s *server) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	// go-fuse reuses data once we answer, which for a killed caller is early.
	own := buffer.Get(len(data))
	copy(own.Bytes, data)
	req, off, paged := newRequest(cancel, &in.InHeader), int64(in.Offset), in.WriteFlags&fuse.WRITE_CACHE != 0
	if paged { // whichever thread writes a mapped page back, it is not that one's
		req.caller = fuse.Caller{}
	}
	req.unsignalled = in.Flags&unix.O_DIRECT != 0 && !paged
	appending := in.Flags&unix.O_APPEND != 0
	var n int
	status := s.change(req, in.Fh, func(ctx context.Context, h *vfs.Handle) (err error) {
		defer own.Release()
		if paged {
			n, err = h.WriteBack(ctx, own.Bytes, off)
		} else if n, err = h.Write(ctx, own.Bytes, off, appending); n > 0 {
			if !h.Direct && !req.unsignalled { // or else it has passed the pages by
				h.Wrote(req.caller.Pid, off, n)
			}
			return nil // a short count; the caller writes the rest, and hears the error then
		}
		return err
	})
	if !status.Ok() {
		return 0, status
	}
	return uint32(n), fuse.OK
}

func (s *server) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	mode, off, length := in.Mode, int64(in.Offset), int64(in.Length)
	return s.change(newRequest(cancel, &in.InHeader), in.Fh, func(ctx context.Context, h *vfs.Handle) error {
		return h.Allocate(ctx, mode, off, length)
	})
}

func (s *server) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if s.openless {
		return fuse.ENOSYS // and the kernel sends no more
	}
	owner, isOther := in.LockOwner, s.callers.otherThan(in.Pid)
	return s.onHandle(newRequest(cancel, &in.InHeader), in.Fh, func(ctx context.Context, h *vfs.Handle) error { return h.Flush(ctx, owner, isOther) })
}

// dataOnly is FUSE_FSYNC_FDATASYNC.
const dataOnly = 1

func (s *server) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	if s.openless {
		return fuse.OK
	}
	data := in.FsyncFlags&dataOnly != 0
	return s.onHandle(newRequest(cancel, &in.InHeader), in.Fh, func(ctx context.Context, h *vfs.Handle) error { return h.Sync(ctx, data) })
}

func (s *server) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if h := s.files.remove(in.Fh); h != nil {
		h.Used()
		h.CloseSoon()
	}
}
