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

// entryOf returns the path that an Object of this package was found at.
func entryOf(o source.Object) (entry, error) {
	if e, ok := source.Unshared(o).(entry); ok {
		return e, nil
	}
	return entry{}, source.ErrByPathOnly
}

// change runs a call that changes the name e, and perhaps others, once it is
// known that no symlink leads to their folders.
func (e entry) change(ctx context.Context, call func(c *session) error, others ...entry) error {
	for _, named := range append(others, e) {
		if err := e.server.ask(ctx, named.path, func(*session, string) error { return nil }); err != nil {
			return err
		}
	}
	return e.server.once(ctx, call)
}

// create is change for a call that makes e.
func (e entry) create(ctx context.Context, call func(c *session) error, others ...entry) error {
	err := e.change(ctx, call, others...)
	if errors.Is(err, errFailure) {
		if _, statErr := e.Stat(ctx, source.Fresh); statErr == nil {
			return unix.EEXIST
		}
	}
	return err
}

func masked(ctx context.Context, mode uint32) fs.FileMode {
	return fs.FileMode(mode & 0o7777 &^ source.CallerOf(ctx).Umask)
}

func (e entry) Mkdir(ctx context.Context, name string, mode uint32) error {
	e = e.at(name)
	return e.create(ctx, func(c *session) error {
		if err := c.Mkdir(e.remote()); err != nil {
			return err
		}
		info, err := c.Lstat(e.remote())
		if err != nil {
			return err
		}
		return c.Chmod(e.remote(), masked(ctx, mode)|info.Mode()&fs.ModeSetgid)
	})
}

// Mknod can make regular files only.
func (e entry) Mknod(ctx context.Context, name string, mode, _ uint32) error {
	if mode&unix.S_IFMT != unix.S_IFREG {
		return unix.EPERM
	}
	f, err := e.Create(ctx, name, unix.O_WRONLY, mode)
	if err != nil {
		return err
	}
	return f.Close()
}

func (e entry) Symlink(ctx context.Context, name, target string) error {
	e = e.at(name)
	return e.create(ctx, func(c *session) error { return c.Symlink(target, e.remote()) })
}

func (e entry) Link(ctx context.Context, name string, target source.Object) error {
	from, err := entryOf(target)
	if err != nil {
		return err
	}
	to := e.at(name)
	return to.create(ctx, func(c *session) error {
		if _, offered := c.HasExtension("hardlink@openssh.com"); !offered {
			return unix.EPERM
		}
		return c.Link(from.remote(), to.remote())
	}, from)
}

func (e entry) Unlink(ctx context.Context, name string) error {
	e = e.at(name)
	return e.change(ctx, func(c *session) error { return c.Remove(e.remote()) })
}

func (e entry) Rmdir(ctx context.Context, name string) error {
	e = e.at(name)
	return e.unlessFull(ctx, e.change(ctx, func(c *session) error { return c.RemoveDirectory(e.remote()) }))
}

// unlessFull turns a failure into ENOTEMPTY if that is what it was.
func (e entry) unlessFull(ctx context.Context, err error) error {
	if errors.Is(err, errFailure) {
		if entries, _ := e.List(ctx); len(entries) > 0 {
			return unix.ENOTEMPTY
		}
	}
	return err
}

// Rename uses an extension where it can, since the protocol's own rename replaces nothing.
func (e entry) Rename(ctx context.Context, name string, toDir source.Object, toName string, flags uint32) error {
	to, err := entryOf(toDir)
	if err != nil {
		return err
	}
	from, to := e.at(name), to.at(toName)
	if flags == unix.RENAME_NOREPLACE {
		return to.create(ctx, func(c *session) error { return c.Rename(from.remote(), to.remote()) }, from)
	} else if flags != 0 {
		return unix.EINVAL
	}
	return to.unlessFull(ctx, to.change(ctx, func(c *session) error {
		if _, offered := c.HasExtension("posix-rename@openssh.com"); offered {
			return c.PosixRename(from.remote(), to.remote())
		}
		return c.Rename(from.remote(), to.remote())
	}, from))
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

// SetAttr leaves a symlink the times and the owner that it has, since the server would follow it.
func (e entry) SetAttr(ctx context.Context, change source.Change) error {
	old, err := e.Stat(ctx, source.Fresh)
	if err != nil || old.Type() == unix.S_IFLNK {
		return err
	}
	remote := e.remote()
	return e.server.once(ctx, func(c *session) error {
		return setters{
			func(uid, gid int) error { return c.Chown(remote, uid, gid) },
			func(mode fs.FileMode) error { return c.Chmod(remote, mode) },
			func(size int64) error { return c.Truncate(remote, size) },
			func(atime, mtime time.Time) error { return c.Chtimes(remote, atime, mtime) },
		}.apply(old, change)
	})
}

func (entry) Setxattr(context.Context, string, []byte, int) error { return unix.EOPNOTSUPP }

func (entry) Removexattr(context.Context, string) error { return unix.EOPNOTSUPP }

func (e entry) Sync(ctx context.Context, dataOnly bool) error {
	f, err := e.Open(ctx, "", unix.O_RDONLY)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(ctx, dataOnly), f.Close())
}
