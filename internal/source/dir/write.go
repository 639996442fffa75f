package dir

import (
	"context"
	"errors"
	"io"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// OpenWrite implements source.Writable.
func (d *Dir) OpenWrite(ctx context.Context, path string, flags int, mode uint32) (source.WriteFile, error) {
	var f *file
	err := d.change(ctx, path, func(dir int, name string) error {
		open := func(mode uint32) (err error) {
			// The kernel may write a mapped page through a handle that appends, so
			// O_APPEND is kept only for a file that allows nothing else.
			if f, err = d.open(dir, name, flags&^unix.O_APPEND, mode); errors.Is(err, unix.EPERM) && flags&unix.O_APPEND != 0 {
				f, err = d.open(dir, name, flags, mode)
			}
			return err
		}
		if flags&unix.O_CREAT == 0 {
			return open(0)
		}
		return masked(ctx, mode&0o7777, open)
	})
	if err != nil {
		return nil, err
	}
	return &writeFile{file: f}, nil
}

// Mkdir implements source.Writable.
func (d *Dir) Mkdir(ctx context.Context, path string, mode uint32) error {
	return d.change(ctx, path, func(dir int, name string) error {
		return masked(ctx, mode, func(mode uint32) error { return unix.Mkdirat(dir, name, mode) })
	})
}

// Mknod implements source.Writable.
func (d *Dir) Mknod(ctx context.Context, path string, mode, rdev uint32) error {
	return d.change(ctx, path, func(dir int, name string) error {
		return masked(ctx, mode, func(mode uint32) error { return unix.Mknodat(dir, name, mode, int(rdev)) })
	})
}

// Symlink implements source.Writable.
func (d *Dir) Symlink(ctx context.Context, target, path string) error {
	return d.change(ctx, path, func(dir int, name string) error { return unix.Symlinkat(target, dir, name) })
}

// Link implements source.Writable.
func (d *Dir) Link(ctx context.Context, from, to string) error {
	return d.changeTwo(ctx, from, to, func(fromDir int, fromName string, toDir int, toName string) error {
		return unix.Linkat(fromDir, fromName, toDir, toName, 0)
	})
}

// Unlink implements source.Writable.
func (d *Dir) Unlink(ctx context.Context, path string) error {
	return d.change(ctx, path, func(dir int, name string) error { return unix.Unlinkat(dir, name, 0) })
}

// Rmdir implements source.Writable.
func (d *Dir) Rmdir(ctx context.Context, path string) error {
	return d.change(ctx, path, func(dir int, name string) error { return unix.Unlinkat(dir, name, unix.AT_REMOVEDIR) })
}

// Rename implements source.Writable.
func (d *Dir) Rename(ctx context.Context, from, to string, flags uint32) error {
	return d.changeTwo(ctx, from, to, func(fromDir int, fromName string, toDir int, toName string) error {
		return unix.Renameat2(fromDir, fromName, toDir, toName, uint(flags))
	})
}

func (d *Dir) changeFile(ctx context.Context, path string, fn func(path string) error) error {
	return d.change(ctx, path, func(dir int, name string) error { return byProcPath(dir, name, fn) })
}

// SetAttr implements source.Writable.
func (d *Dir) SetAttr(ctx context.Context, path string, c source.Change) error {
	return d.changeFile(ctx, path, func(path string) error {
		return setAttr(path, c, func(size int64) error { return unix.Truncate(path, size) })
	})
}

// setAttr changes the file that a path in /proc leads to.
func setAttr(path string, c source.Change, truncate func(size int64) error) (err error) {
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
}

// Setxattr implements source.Writable.
func (d *Dir) Setxattr(ctx context.Context, path, name string, value []byte, flags int) error {
	return d.changeFile(ctx, path, func(path string) error { return unix.Setxattr(path, name, value, flags) })
}

// Removexattr implements source.Writable.
func (d *Dir) Removexattr(ctx context.Context, path, name string) error {
	return d.changeFile(ctx, path, func(path string) error { return unix.Removexattr(path, name) })
}

// SyncPath implements source.Writable.
func (d *Dir) SyncPath(ctx context.Context, path string) error {
	return d.withOpen(ctx, path, unix.O_NONBLOCK, unix.Fsync)
}

// SetAttr implements source.Changer.
func (f *file) SetAttr(ctx context.Context, c source.Change) error {
	return f.control(func(fd int) error {
		return as(ctx, func() error {
			return setAttr(procPath(fd), c, func(size int64) error { return unix.Ftruncate(fd, size) })
		})
	})
}

type writeFile struct {
	*file
	appending sync.Mutex // guards the descriptor's offset
}

// writing is control, as the caller if that is Strict.
func (f *writeFile) writing(ctx context.Context, fn func(fd int) error) error {
	if !source.CallerOf(ctx).Strict {
		return f.control(fn)
	}
	return as(ctx, func() error { return f.control(fn) })
}

func (f *writeFile) WriteAt(ctx context.Context, p []byte, off int64) (done int, err error) {
	err = f.writing(ctx, func(fd int) error {
		for done < len(p) {
			n, err := unix.Pwrite(fd, p[done:], off+int64(done))
			if err != nil {
				return err
			} else if n == 0 {
				return io.ErrShortWrite
			}
			done += n
		}
		return nil
	})
	return done, err
}

func (f *writeFile) Append(ctx context.Context, p []byte) (n int, off int64, err error) {
	f.appending.Lock()
	defer f.appending.Unlock()
	err = f.writing(ctx, func(fd int) (err error) {
		// An offset of -1 moves the descriptor's, which then tells where the bytes went.
		if n, err = unix.Pwritev2(fd, [][]byte{p}, -1, unix.RWF_APPEND); err == nil {
			off, err = unix.Seek(fd, 0, io.SeekCurrent)
		}
		return err
	})
	if n = max(n, 0); err == nil && n < len(p) {
		err = io.ErrShortWrite
	}
	return n, off - int64(n), err
}

func (f *writeFile) Allocate(_ context.Context, mode uint32, off, size int64) error {
	return f.control(func(fd int) error { return unix.Fallocate(fd, mode, off, size) })
}

// Flush closes a copy of the descriptor, which is when NFS and FUSE send what
// they hold, and report what has failed.
func (f *writeFile) Flush(context.Context) error {
	return f.control(func(fd int) error {
		copied, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return unix.Close(copied)
	})
}

func (f *writeFile) Sync(_ context.Context, dataOnly bool) error {
	if dataOnly {
		return f.control(unix.Fdatasync)
	}
	return f.control(unix.Fsync)
}
