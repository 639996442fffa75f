package dir

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A file is an open regular file.
type file struct {
	*object
	writes    bool
	buffers   bool
	direct    atomic.Bool
	locking   atomic.Bool // an owner of locks has a copy of the descriptor
	appending sync.Mutex  // guards the descriptor's offset
}

func (o *object) Open(ctx context.Context, path string, flags int) (source.File, error) {
	return o.openFile(flags, func(flags int) (fd int, err error) {
		if path != "" {
			return o.openBeneath(ctx, path, flags)
		}
		err = o.do(ctx, func() (err error) {
			fd, err = reopen(o.fd, flags)
			return err
		})
		return fd, err
	})
}

func (o *object) Create(ctx context.Context, name string, flags int, mode uint32) (source.File, error) {
	f, err := o.openFile(flags, func(flags int) (fd int, err error) {
		err = o.doMasked(ctx, mode&0o7777, func(mode uint32) (err error) {
			fd, err = openat2(o.fd, name, flags|unix.O_CREAT|unix.O_EXCL, mode, unix.RESOLVE_BENEATH)
			return err
		})
		return fd, err
	})
	if errors.Is(err, unix.EPERM) && o.known.Numbering == source.Transient { // SFTP, and so sshfs, has no EEXIST
		if _, statErr := source.StatAt(ctx, o, name, source.Fresh); statErr == nil {
			err = unix.EEXIST
		}
	}
	return f, err
}

// openFile calls open with the flags that suit our use of a file.
func (o *object) openFile(asked int, open func(flags int) (int, error)) (source.File, error) {
	// O_NONBLOCK is in case the name has come to stand for a FIFO. The kernel may write a
	// mapped page through a handle that appends, so O_APPEND is kept only for a file that
	// allows nothing else.
	flags := asked&^unix.O_APPEND | unix.O_NOCTTY | unix.O_NONBLOCK
	fd, err := open(flags)
	if errors.Is(err, unix.EPERM) && asked&unix.O_APPEND != 0 {
		flags |= unix.O_APPEND
		fd, err = open(flags)
	}
	if errors.Is(err, unix.EAGAIN) { // another process has a lease to give up
		fd, err = open(flags &^ unix.O_NONBLOCK)
	}
	if errors.Is(err, unix.EISDIR) || errors.Is(err, unix.ENXIO) {
		err = errNoFile
	}
	if err != nil {
		return nil, err
	}
	opened, err := o.dir.identify(fd)
	if err != nil {
		return nil, err
	}
	f := &file{object: opened, writes: flags&unix.O_ACCMODE != unix.O_RDONLY, buffers: opened.dev.buffers && flags&unix.O_DSYNC == 0}
	if err := f.prepare(flags); err != nil {
		closeFD(fd)
		return nil, err
	}
	f.closeAtOnce()
	return f, nil
}

// errNoFile is for a name that is no regular file's any more. The kernel says the same of a symlink.
const errNoFile = unix.ELOOP

func (f *file) prepare(flags int) error {
	if !f.known.IsRegular() {
		return errNoFile
	}
	// Direct reads keep a second copy of the data out of memory, set off no
	// read-ahead but ours, and cannot be answered from a stale page. The flag is
	// set after the open, so that a FUSE server does not pass it on.
	// Writers keep the page cache, except on sshfs, where it is shared by all the files that have had one name.
	shared := f.dev.magic == unix.FUSE_SUPER_MAGIC && f.known.ByName()
	if f.dev.remote && (!f.writes || shared) && f.setFlags(unix.O_DIRECT|flags&unix.O_APPEND) == nil {
		f.direct.Store(true)
		return nil
	}
	return f.setFlags(flags & unix.O_APPEND)
}

func (f *file) setFlags(flags int) error {
	_, err := unix.FcntlInt(uintptr(f.fd), unix.F_SETFL, flags)
	return err
}

func (f *file) ReadAt(_ context.Context, p []byte, off int64) (n int, err error) {
	if n, err = f.pread(p, off); n == 0 && err == nil && f.known.Numbering == source.Transient {
		// The kernel may have taken the size of a file that has our name now. A seek asks by handle.
		f.appending.Lock()
		size, _ := unix.Seek(f.fd, 0, io.SeekEnd)
		if f.appending.Unlock(); size > off {
			n, err = f.pread(p, off)
		}
	}
	if err == nil && n == 0 && len(p) > 0 {
		err = io.EOF
	}
	return max(n, 0), err
}

func (f *file) pread(p []byte, off int64) (n int, err error) {
	err = source.Uninterrupted(func() (err error) {
		direct := f.direct.Load()
		if n, err = unix.Pread(f.fd, p, off); direct && errors.Is(err, unix.EINVAL) && f.setFlags(0) == nil { // it wants alignment
			f.direct.Store(false)
			n, err = unix.Pread(f.fd, p, off)
		}
		return err
	})
	return n, err
}

func (f *file) Next(off int64, whence int) (next int64, err error) {
	f.appending.Lock()
	defer f.appending.Unlock()
	err = source.Uninterrupted(func() (err error) {
		next, err = unix.Seek(f.fd, off, whence)
		return err
	})
	return next, err
}

func (f *file) Buffers() bool { return f.buffers }

// Unflushed does not ask for the times, since an NFS client would flush for those. It gets them all the same.
func (f *file) Unflushed(ctx context.Context) (source.Attr, error) {
	return f.stat(ctx, unix.AT_STATX_FORCE_SYNC, unix.STATX_SIZE)
}

func (f *file) SetAttr(ctx context.Context, c source.Change) error {
	if !f.writes {
		return f.object.SetAttr(ctx, c)
	}
	return f.setAttr(ctx, c, func(size int64) error { return unix.Ftruncate(f.fd, size) })
}

func (f *file) WriteAt(ctx context.Context, p []byte, off int64) (done int, err error) {
	err = f.do(ctx, func() error {
		for done < len(p) {
			n, err := unix.Pwrite(f.fd, p[done:], off+int64(done))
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

func (f *file) Append(ctx context.Context, p []byte) (n int, off int64, err error) {
	f.appending.Lock()
	defer f.appending.Unlock()
	err = f.do(ctx, func() (err error) {
		// An offset of -1 moves the descriptor's, which then tells where the bytes went.
		if n, err = unix.Pwritev2(f.fd, [][]byte{p}, -1, unix.RWF_APPEND); err == nil {
			off, err = unix.Seek(f.fd, 0, io.SeekCurrent)
		}
		return err
	})
	if n = max(n, 0); err == nil && n < len(p) {
		err = io.ErrShortWrite
	}
	return n, off - int64(n), err
}

func (f *file) Allocate(ctx context.Context, mode uint32, off, size int64) error {
	return f.do(ctx, func() error { return unix.Fallocate(f.fd, mode, off, size) })
}

// Flush closes a copy of the descriptor, which is when NFS and FUSE send what
// they hold, and report what has failed.
func (f *file) Flush(context.Context) error {
	return source.Uninterrupted(func() error {
		copied, err := duplicate(f.fd)
		if err != nil {
			return err
		}
		return unix.Close(copied)
	})
}

func (f *file) Sync(ctx context.Context, dataOnly bool) error {
	return f.do(ctx, func() error { return fsync(f.fd, dataOnly) })
}

func (f *file) Locks(ctx context.Context, write bool) (owner *source.LockOwner, err error) {
	modes := []int{unix.O_RDONLY}
	if write && f.writes { // its write locks must work
		modes = []int{unix.O_RDWR, unix.O_WRONLY}
	} else if write {
		modes = []int{unix.O_RDWR, unix.O_RDONLY, unix.O_WRONLY}
	}
	err = f.do(ctx, func() (err error) {
		for _, mode := range modes {
			var fd int
			if fd, err = reopen(f.fd, mode|unix.O_NONBLOCK); err == nil {
				owner = source.NewLockOwner(fd, nil)
				break
			}
		}
		return err
	})
	if err == nil {
		return owner, nil
	}
	// Its mode forbids an open by now. A copy of the descriptor shares its locks,
	// so only one owner at a time can make do with that.
	if !f.locking.CompareAndSwap(false, true) {
		return nil, unix.ENOLCK
	}
	fd, err := duplicate(f.fd)
	if err != nil {
		f.locking.Store(false)
		return nil, err
	}
	return source.NewLockOwner(fd, func() { f.locking.Store(false) }), nil
}
