package sftp

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// change runs a call that changes the names paths, once it is known that no
// symlink leads to their folders.
func (s *Server) change(ctx context.Context, call func(c *session) error, paths ...string) error {
	for _, p := range paths {
		if err := s.ask(ctx, p, func(*session, string) error { return nil }); err != nil {
			return err
		}
	}
	return s.once(ctx, call)
}

// create is change for a call that makes the last of paths.
func (s *Server) create(ctx context.Context, call func(c *session) error, paths ...string) error {
	err := s.change(ctx, call, paths...)
	if errors.Is(err, errFailure) {
		if _, statErr := s.Stat(ctx, paths[len(paths)-1], source.Fresh); statErr == nil {
			return unix.EEXIST
		}
	}
	return err
}

func masked(ctx context.Context, mode uint32) fs.FileMode {
	return fs.FileMode(mode & 0o7777 &^ source.CallerOf(ctx).Umask)
}

// OpenWrite implements source.Writable.
func (s *Server) OpenWrite(ctx context.Context, p string, flags int, mode uint32) (source.WriteFile, error) {
	f, remote := new(file), s.remote(p)
	if flags&unix.O_EXCL == 0 { // the server would follow a symlink
		if attr, err := s.Stat(ctx, p, source.Fresh); err == nil && !attr.IsRegular() {
			return nil, unix.ELOOP
		} else if errors.Is(err, unix.ENOENT) && flags&unix.O_CREAT != 0 {
			if w, err := s.OpenWrite(ctx, p, flags|unix.O_EXCL, mode); !errors.Is(err, unix.EEXIST) {
				return w, err
			}
		}
	}
	open := func(c *session) (err error) {
		f.session = c
		if f.handle, err = c.OpenFile(remote, flags&^unix.O_APPEND); err == nil && flags&unix.O_EXCL != 0 {
			if err = f.handle.Chmod(masked(ctx, mode)); err != nil { // pkg/sftp sends no mode with an open
				_ = f.handle.Close()
			}
		}
		return err
	}
	run := s.change
	if flags&unix.O_EXCL != 0 {
		run = s.create
	}
	if err := run(ctx, open, p); err != nil {
		return nil, err
	}
	return f, nil
}

// Mkdir implements source.Writable.
func (s *Server) Mkdir(ctx context.Context, p string, mode uint32) error {
	return s.create(ctx, func(c *session) error {
		if err := c.Mkdir(s.remote(p)); err != nil {
			return err
		}
		info, err := c.Lstat(s.remote(p))
		if err != nil {
			return err
		}
		return c.Chmod(s.remote(p), masked(ctx, mode)|info.Mode()&fs.ModeSetgid)
	}, p)
}

// Mknod implements source.Writable. SFTP can make regular files only.
func (s *Server) Mknod(ctx context.Context, p string, mode, _ uint32) error {
	if mode&unix.S_IFMT != unix.S_IFREG {
		return unix.EPERM
	}
	f, err := s.OpenWrite(ctx, p, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, mode)
	if err != nil {
		return err
	}
	return f.Close()
}

// Symlink implements source.Writable.
func (s *Server) Symlink(ctx context.Context, target, p string) error {
	return s.create(ctx, func(c *session) error { return c.Symlink(target, s.remote(p)) }, p)
}

// Link implements source.Writable.
func (s *Server) Link(ctx context.Context, from, to string) error {
	return s.create(ctx, func(c *session) error {
		if _, offered := c.HasExtension("hardlink@openssh.com"); !offered {
			return unix.EPERM
		}
		return c.Link(s.remote(from), s.remote(to))
	}, from, to)
}

// Unlink implements source.Writable.
func (s *Server) Unlink(ctx context.Context, p string) error {
	return s.change(ctx, func(c *session) error { return c.Remove(s.remote(p)) }, p)
}

// Rmdir implements source.Writable.
func (s *Server) Rmdir(ctx context.Context, p string) error {
	return s.unlessFull(ctx, p, s.change(ctx, func(c *session) error { return c.RemoveDirectory(s.remote(p)) }, p))
}

// unlessFull turns a failure into ENOTEMPTY if that is what it was.
func (s *Server) unlessFull(ctx context.Context, p string, err error) error {
	if errors.Is(err, errFailure) {
		if entries, _ := s.List(ctx, p); len(entries) > 0 {
			return unix.ENOTEMPTY
		}
	}
	return err
}

// Rename implements source.Writable. The protocol's own rename replaces nothing.
func (s *Server) Rename(ctx context.Context, from, to string, flags uint32) error {
	if flags == unix.RENAME_NOREPLACE {
		return s.create(ctx, func(c *session) error { return c.Rename(s.remote(from), s.remote(to)) }, from, to)
	} else if flags != 0 {
		return unix.EINVAL
	}
	return s.unlessFull(ctx, to, s.change(ctx, func(c *session) error {
		if _, offered := c.HasExtension("posix-rename@openssh.com"); offered {
			return c.PosixRename(s.remote(from), s.remote(to))
		}
		return c.Rename(s.remote(from), s.remote(to))
	}, from, to))
}

// setters are the calls that set attributes, by path or by handle.
type setters struct {
	chown    func(uid, gid int) error
	chmod    func(fs.FileMode) error
	truncate func(int64) error
	chtimes  func(atime, mtime time.Time) error
}

// apply makes change to a file that has old. The protocol sets owners and times in pairs.
func (set setters) apply(old source.Attr, change source.Change) (err error) {
	when := func(t *source.Time, was source.Time) time.Time {
		if t != nil && *t == source.Now {
			return time.Now()
		}
		return cmp.Or(t, &was).Time()
	}
	if change.UID != nil || change.GID != nil {
		err = set.chown(int(*cmp.Or(change.UID, &old.UID)), int(*cmp.Or(change.GID, &old.GID)))
	}
	if err == nil && change.Mode != nil {
		err = set.chmod(fs.FileMode(*change.Mode))
	}
	if err == nil && change.Size != nil {
		err = set.truncate(*change.Size)
	}
	if err == nil && (change.Atime != nil || change.Mtime != nil) {
		err = set.chtimes(when(change.Atime, old.Atime), when(change.Mtime, old.Mtime))
	}
	return err
}

// SetAttr implements source.Writable. The server would follow a symlink, so
// one keeps the times and the owner that it has.
func (s *Server) SetAttr(ctx context.Context, p string, change source.Change) error {
	old, err := s.Stat(ctx, p, source.Fresh)
	if err != nil || old.Type() == unix.S_IFLNK {
		return err
	}
	remote := s.remote(p)
	return s.once(ctx, func(c *session) error {
		return setters{
			func(uid, gid int) error { return c.Chown(remote, uid, gid) },
			func(mode fs.FileMode) error { return c.Chmod(remote, mode) },
			func(size int64) error { return c.Truncate(remote, size) },
			func(atime, mtime time.Time) error { return c.Chtimes(remote, atime, mtime) },
		}.apply(old, change)
	})
}

// Setxattr implements source.Writable.
func (*Server) Setxattr(context.Context, string, string, []byte, int) error { return unix.EOPNOTSUPP }

// Removexattr implements source.Writable.
func (*Server) Removexattr(context.Context, string, string) error { return unix.EOPNOTSUPP }

// SyncPath implements source.Writable.
func (s *Server) SyncPath(ctx context.Context, p string) error {
	opened, err := s.Open(ctx, p)
	if f, ok := opened.(*file); ok {
		return errors.Join(f.Sync(ctx, false), f.Close())
	}
	return err
}

// SetAttr implements source.Changer. pkg/sftp can set times by path only, and
// gives source.ErrByPathOnly for those.
func (f *file) SetAttr(ctx context.Context, change source.Change) (err error) {
	if change.Atime != nil || change.Mtime != nil {
		return source.ErrByPathOnly
	}
	var old source.Attr
	if change.UID != nil || change.GID != nil {
		if old, err = f.Stat(ctx); err != nil {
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
	attr, err := f.Stat(ctx)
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
