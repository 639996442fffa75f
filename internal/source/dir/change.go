package dir

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// descriptorOf returns the descriptor of an Object of this package.
func descriptorOf(o source.Object) int {
	switch o := source.Unshared(o).(type) {
	case *object:
		return o.fd
	case *file:
		return o.fd
	}
	return -1
}

// doMasked is do for a call that makes something with mode.
func (o *object) doMasked(ctx context.Context, mode uint32, create func(mode uint32) error) error {
	return o.do(ctx, func() error { return masked(ctx, mode, create) })
}

func (o *object) Mkdir(ctx context.Context, name string, mode uint32) error {
	return o.doMasked(ctx, mode, func(mode uint32) error { return unix.Mkdirat(o.fd, name, mode) })
}

func (o *object) Mknod(ctx context.Context, name string, mode, rdev uint32) error {
	return o.doMasked(ctx, mode, func(mode uint32) error { return unix.Mknodat(o.fd, name, mode, int(rdev)) })
}

func (o *object) Symlink(ctx context.Context, name, target string) error {
	return o.do(ctx, func() error { return unix.Symlinkat(target, o.fd, name) })
}

func (o *object) Link(ctx context.Context, name string, target source.Object) error {
	return o.do(ctx, func() error {
		return unix.Linkat(unix.AT_FDCWD, procPath(descriptorOf(target)), o.fd, name, unix.AT_SYMLINK_FOLLOW)
	})
}

func (o *object) Unlink(ctx context.Context, name string) error {
	return o.do(ctx, func() error { return unix.Unlinkat(o.fd, name, 0) })
}

func (o *object) Rmdir(ctx context.Context, name string) error {
	return o.do(ctx, func() error { return unix.Unlinkat(o.fd, name, unix.AT_REMOVEDIR) })
}

func (o *object) Rename(ctx context.Context, name string, toDir source.Object, toName string, flags uint32) error {
	return o.do(ctx, func() error { return unix.Renameat2(o.fd, name, descriptorOf(toDir), toName, uint(flags)) })
}

func (o *object) SetAttr(ctx context.Context, c source.Change) error {
	return o.setAttr(ctx, c, func(size int64) error { return unix.Truncate(procPath(o.fd), size) })
}

func (o *object) setAttr(ctx context.Context, c source.Change, truncate func(size int64) error) error {
	id := func(p *uint32) int {
		if p == nil {
			return -1
		}
		return int(*p)
	}
	stamp := func(t *source.Time) unix.Timespec {
		if t == nil {
			return unix.Timespec{Nsec: unix.UTIME_OMIT}
		}
		return unix.Timespec{Sec: t.Sec, Nsec: int64(t.Nsec)}
	}
	path := procPath(o.fd)
	return o.do(ctx, func() (err error) {
		if c.UID != nil || c.GID != nil { // first, because it clears mode bits
			err = unix.Chown(path, id(c.UID), id(c.GID))
		}
		if err == nil && c.Mode != nil {
			err = unix.Chmod(path, *c.Mode)
		}
		if err == nil && c.Size != nil {
			err = truncate(*c.Size)
		}
		if err == nil && (c.Atime != nil || c.Mtime != nil) {
			err = unix.UtimesNano(path, []unix.Timespec{stamp(c.Atime), stamp(c.Mtime)})
		}
		return err
	})
}

func (o *object) Setxattr(ctx context.Context, name string, value []byte, flags int) error {
	return o.do(ctx, func() error { return unix.Setxattr(procPath(o.fd), name, value, flags) })
}

func (o *object) Removexattr(ctx context.Context, name string) error {
	return o.do(ctx, func() error { return unix.Removexattr(procPath(o.fd), name) })
}

func (o *object) Sync(ctx context.Context, dataOnly bool) error {
	return o.withOpen(ctx, unix.O_NONBLOCK, func(fd int) error { return fsync(fd, dataOnly) })
}

func fsync(fd int, dataOnly bool) error {
	if dataOnly {
		return unix.Fdatasync(fd)
	}
	return unix.Fsync(fd)
}
