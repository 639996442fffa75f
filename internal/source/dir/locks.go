package dir

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A lockOwner is a descriptor of its own. Its byte-range locks are those of an
// open file, since all the callers' would otherwise be this process's.
type lockOwner int

// OpenLocks implements source.Locking.
func (d *Dir) OpenLocks(ctx context.Context, path string, via source.File, write bool) (source.LockOwner, error) {
	modes := []int{unix.O_RDONLY}
	if write {
		modes = []int{unix.O_RDWR, unix.O_RDONLY, unix.O_WRONLY}
	}
	var fd int
	open := func(path string) (err error) {
		for _, mode := range modes {
			if fd, err = unix.Open(path, mode|unix.O_CLOEXEC|unix.O_NONBLOCK|unix.O_NOCTTY, 0); err == nil {
				break
			}
		}
		return err
	}
	var err error
	if f, ok := via.(interface{ control(func(int) error) error }); ok {
		err = f.control(func(via int) (err error) {
			if open(procPath(via)) != nil { // its mode forbids an open by now
				fd, err = unix.FcntlInt(uintptr(via), unix.F_DUPFD_CLOEXEC, 0)
			}
			return err
		})
	} else {
		err = d.onFile(ctx, path, open)
	}
	if err != nil {
		return nil, err
	}
	return lockOwner(fd), nil
}

func (o lockOwner) Flock(how int) error {
	return retry(func() error { return unix.Flock(int(o), how|unix.LOCK_NB) })
}

func (o lockOwner) SetLock(lock *unix.Flock_t) error {
	return retry(func() error { return unix.FcntlFlock(uintptr(o), unix.F_OFD_SETLK, lock) })
}

func (o lockOwner) GetLock(lock *unix.Flock_t) error {
	return retry(func() error { return unix.FcntlFlock(uintptr(o), unix.F_OFD_GETLK, lock) })
}

func (o lockOwner) Close() error { return unix.Close(int(o)) }
