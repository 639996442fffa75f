package sftp

import (
	"context"
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// A handle is a file that is open in one session.
type handle struct {
	*session
	id wire.Handle
}

func (h handle) stat() (wire.Attrs, error) {
	attrs, err := h.Fstat(h.id).Wait()
	return typed(attrs, unix.S_IFREG), err
}

func (h handle) readAt(ctx context.Context, p []byte, off int64) (int, error) {
	share := int64(min(len(p), maxUnanswered))
	if err := h.unanswered.Acquire(ctx, share); err != nil {
		return 0, err
	}
	defer h.unanswered.Release(share)
	n, err := h.ReadAt(h.id, p, off)
	if n > 0 && !errors.Is(err, io.EOF) {
		return n, nil // the next call meets any error again
	}
	return n, err
}

// openFile opens remote, to which no symlink may lead.
func (s *Server) openFile(c *session, remote string, flags wire.OpenFlags) (h handle, _ error) {
	err := s.beneath(c, remote, func() (err error) {
		if h.id, err = c.Open(remote, flags, wire.Attrs{}).Wait(); err == nil {
			h.session = c
		}
		return err
	})
	if err != nil && h.session != nil {
		c.Close(h.id)
	}
	return h, err
}

func (e entry) Open(ctx context.Context, path string, flags int) (source.File, error) {
	if e = e.at(path); flags&unix.O_ACCMODE != unix.O_RDONLY {
		return e.openWriter(ctx, flags)
	}
	r := &reader{file: file{e}}
	err := e.server.repeat(ctx, func(c *session) (err error) {
		r.handle, err = e.server.openFile(c, e.remote(), wire.Read)
		return err
	})
	if err != nil {
		return nil, e.server.unlessAway(ctx, about("open", e.remote(), err))
	}
	return r, nil
}

// A file has what readers and writers share. Its entry is where it was opened, which says nothing of where it is now.
type file struct{ entry }

func (file) Open(context.Context, string, int) (source.File, error) { return nil, source.ErrByPathOnly }

func (file) Locks(context.Context, bool) (*source.LockOwner, error) { return nil, source.ErrNoLocks }

func (file) Allocate(context.Context, uint32, int64, int64) error { return unix.EOPNOTSUPP }

// A reader lives as long as its session. After that its calls give ENOTCONN, and the mount opens another.
type reader struct {
	file
	handle handle
}

func (r *reader) result(doing string, err error) error {
	if errors.Is(err, wire.ErrLost) {
		return unix.ENOTCONN
	}
	return about(doing, r.remote(), errnoOf(err))
}

func (r *reader) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	n, err := r.handle.readAt(ctx, p, off)
	return n, r.result("read", err)
}

func (r *reader) Stat(ctx context.Context, freshness source.Freshness) (source.Attr, error) {
	attrs, err := r.handle.stat()
	if lacks(err) {
		return r.entry.Stat(ctx, freshness)
	}
	return r.server.owners.attrOf(attrs), r.result("look at", err)
}

// lacks reports whether err, from a request on a handle, says that the server takes no such request.
func lacks(err error) bool {
	return wire.Is(err, wire.Unsupported) || wire.Is(err, wire.PermissionDenied)
}

func (r *reader) SetAttr(_ context.Context, change source.Change) error {
	return r.result("change", r.server.setByHandle(r.handle, change))
}

func (s *Server) setByHandle(h handle, change source.Change) (err error) {
	var old wire.Attrs
	if needsOld(change) {
		old, err = h.stat()
	}
	for _, step := range s.owners.changesOf(old, change) {
		if err == nil {
			err = h.Fsetstat(h.id, step).Err()
		}
	}
	if wire.Is(err, wire.Unsupported) {
		return source.ErrByPathOnly
	}
	return err
}

func (r *reader) Sync(context.Context, bool) error { return r.result("sync", r.handle.sync()) }

// sync does nothing on a server that does not offer it.
func (h handle) sync() error {
	if !h.Offers(wire.ExtFsync) {
		return nil
	} else if err := h.Fsync(h.id).Err(); !lacks(err) {
		return err
	}
	return nil
}

func (r *reader) Access(ctx context.Context, mask uint32) error { return access(ctx, r, mask) }

func (*reader) WriteAt(context.Context, []byte, int64) (int, error) { return 0, unix.EBADF }

func (*reader) Append(context.Context, []byte) (int, int64, error) { return 0, 0, unix.EBADF }

func (*reader) Flush(context.Context) error { return nil }

// Close does not wait for the answer, which can lose nothing.
func (r *reader) Close() error {
	r.handle.Close(r.handle.id)
	return nil
}
