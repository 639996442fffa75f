package sftp

import (
	"context"
	"errors"
	"io"

	"github.com/pkg/sftp"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

func (e entry) Open(ctx context.Context, path string, flags int) (source.File, error) {
	s, f := e.server, &file{entry: e.at(path)}
	if flags&unix.O_ACCMODE != unix.O_RDONLY { // the server would follow a symlink
		if attr, err := f.entry.Stat(ctx, source.Fresh); err != nil {
			return nil, err
		} else if !attr.IsRegular() {
			return nil, unix.ELOOP
		}
	}
	err := s.repeat(ctx, func(c *session) error {
		f.session, f.handle = c, nil
		err := s.beneath(c, f.remote(), func() (err error) {
			f.handle, err = c.OpenFile(f.remote(), flags&unix.O_ACCMODE)
			return err
		})
		if err != nil && f.handle != nil {
			_ = f.handle.Close()
		}
		return err
	})
	if errors.Is(err, unix.ENOENT) && s.topIsGone(ctx) {
		err = source.ErrAway
	}
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (e entry) Create(ctx context.Context, name string, flags int, mode uint32) (source.File, error) {
	f := &file{entry: e.at(name)}
	err := f.create(ctx, func(c *session) (err error) {
		f.session = c
		if f.handle, err = c.OpenFile(f.remote(), flags&unix.O_ACCMODE|unix.O_CREAT|unix.O_EXCL); err == nil {
			if err = f.handle.Chmod(masked(ctx, mode)); err != nil { // pkg/sftp sends no mode with an open
				_ = f.handle.Close()
			}
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// A file lives as long as its session. After that, its calls give ENOTCONN.
type file struct {
	entry   // where it was opened, which says nothing of where it is now
	session *session
	handle  *sftp.File
}

func (f *file) result(err error) error {
	if f.session.lost(err) {
		return unix.ENOTCONN
	}
	return errnoOf(err)
}

func (f *file) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	share := int64(min(len(p), maxUnanswered))
	if err := f.session.unanswered.Acquire(ctx, share); err != nil {
		return 0, err
	}
	defer f.session.unanswered.Release(share)
	n, err := f.handle.ReadAt(p, off)
	if err == io.EOF { //nolint:errorlint // a wrapped one is the pipe's
		return n, err
	} else if n > 0 {
		return n, nil // the next call meets the error again
	}
	return n, f.result(err)
}

func (f *file) Stat(context.Context, source.Freshness) (source.Attr, error) {
	info, err := f.handle.Stat()
	if err != nil {
		return source.Attr{}, f.result(err)
	}
	return attrOf(info), nil
}

func (f *file) Close() error { return f.handle.Close() }

func (*file) Open(context.Context, string, int) (source.File, error) {
	return nil, source.ErrByPathOnly
}

func (f *file) Access(ctx context.Context, mask uint32) error { return access(ctx, f, mask) }

func (*file) Locks(context.Context, bool) (*source.LockOwner, error) { return nil, source.ErrNoLocks }

// SetAttr gives source.ErrByPathOnly for times, which pkg/sftp can set by path only.
func (f *file) SetAttr(ctx context.Context, change source.Change) (err error) {
	if change.Atime != nil || change.Mtime != nil {
		return source.ErrByPathOnly
	}
	var old source.Attr
	if change.UID != nil || change.GID != nil {
		if old, err = f.Stat(ctx, source.Fresh); err != nil {
			return err
		}
	}
	return f.result(setters{chown: f.handle.Chown, chmod: f.handle.Chmod, truncate: f.handle.Truncate}.apply(old, change))
}

func (f *file) WriteAt(_ context.Context, p []byte, off int64) (int, error) {
	if _, err := f.handle.WriteAt(p, off); err != nil {
		return 0, f.result(err) // its pieces went at once, so no count can be trusted
	}
	return len(p), nil
}

// Append is not atomic against other clients.
func (f *file) Append(ctx context.Context, p []byte) (int, int64, error) {
	attr, err := f.Stat(ctx, source.Fresh)
	if err != nil {
		return 0, 0, err
	}
	n, err := f.WriteAt(ctx, p, attr.Size)
	return n, attr.Size, err
}

func (*file) Allocate(context.Context, uint32, int64, int64) error { return unix.EOPNOTSUPP }

// Flush has nothing to do: each write has been answered.
func (*file) Flush(context.Context) error { return nil }

// Sync does nothing on a server that does not offer it.
func (f *file) Sync(context.Context, bool) error {
	if err := f.result(f.handle.Sync()); !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	return nil
}
