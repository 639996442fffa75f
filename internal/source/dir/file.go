package dir

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A file is an open regular file.
type file struct {
	dir    *Dir
	file   *os.File // keeps the descriptor alive under calls that outlast Close
	raw    syscall.RawConn
	direct atomic.Bool
}

// Open implements source.Source.
func (d *Dir) Open(ctx context.Context, path string) (source.File, error) {
	var f *file
	err := d.inParent(ctx, path, func(dir int, name string) (err error) {
		f, err = d.open(dir, name, unix.O_RDONLY, 0)
		return err
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (d *Dir) open(dir int, name string, flags int, mode uint32) (*file, error) {
	// O_NONBLOCK, in case the name has come to stand for a FIFO.
	flags |= unix.O_NOFOLLOW | unix.O_NOCTTY
	fd, err := openat2(dir, name, flags|unix.O_NONBLOCK, mode, unix.RESOLVE_BENEATH)
	if errors.Is(err, unix.EAGAIN) { // another process has a lease to give up
		fd, err = openat2(dir, name, flags, mode, unix.RESOLVE_BENEATH)
	}
	if err != nil {
		return nil, err
	}
	f := &file{dir: d}
	if err := f.adopt(fd, flags); err != nil {
		closeFD(fd)
		return nil, err
	}
	return f, nil
}

func (f *file) adopt(fd, flags int) error {
	var st unix.Statx_t
	if err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE, &st); err != nil {
		return err
	}
	if st.Mode&unix.S_IFMT != unix.S_IFREG {
		return unix.ELOOP // as for a symlink: the name is no file's any more
	}
	dev, err := f.dir.deviceOf(&st, fd, "")
	if err != nil {
		return err
	}
	// Direct reads keep a second copy of the data out of memory, set off no
	// read-ahead but ours, and cannot be answered from a stale page. The flag is
	// set after the open, so that a FUSE server does not pass it on.
	if dev.remote && flags&unix.O_ACCMODE == unix.O_RDONLY {
		_, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, unix.O_DIRECT)
		f.direct.Store(err == nil)
	}
	if !f.direct.Load() {
		if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags&unix.O_APPEND); err != nil {
			return err
		}
	}
	f.file = os.NewFile(uintptr(fd), "")
	f.raw, err = f.file.SyscallConn()
	return err
}

func (f *file) control(fn func(fd int) error) (err error) {
	if f.raw.Control(func(fd uintptr) { err = retry(func() error { return fn(int(fd)) }) }) != nil {
		return fs.ErrClosed
	}
	return err
}

func (f *file) ReadAt(_ context.Context, p []byte, off int64) (n int, err error) {
	err = f.control(func(fd int) (err error) {
		direct := f.direct.Load()
		if n, err = unix.Pread(fd, p, off); direct && errors.Is(err, unix.EINVAL) { // it wants alignment
			if _, err = unix.FcntlInt(uintptr(fd), unix.F_SETFL, 0); err == nil {
				f.direct.Store(false)
				n, err = unix.Pread(fd, p, off)
			}
		}
		return err
	})
	if err == nil && n == 0 && len(p) > 0 {
		err = io.EOF
	}
	return max(n, 0), err
}

func (f *file) Stat(context.Context) (attr source.Attr, err error) {
	err = f.control(func(fd int) (err error) {
		attr, _, err = f.dir.stat(fd, "", source.Fresh)
		return err
	})
	return attr, err
}

func (f *file) Close() error { return f.file.Close() }
