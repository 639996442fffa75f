package disk

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Share takes a shared lock on the whole file, the mark of an object in use.
// It waits for a culler, which holds its lock for a few system calls.
func (f *File) Share() error {
	return f.call("lock", "", func(fd int) error { return unix.Flock(fd, unix.LOCK_SH) })
}

// TryOwn takes an exclusive lock on the whole file, if no other lock is held.
func (f *File) TryOwn() (bool, error) {
	return granted(f.call("lock", "", func(fd int) error { return unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) }))
}

// LockByte takes an exclusive lock on one byte. Like the whole-file locks, it
// belongs to f and not to the process.
func (f *File) LockByte(off int64) error {
	return f.lockByte(unix.F_OFD_SETLKW, &unix.Flock_t{Type: unix.F_WRLCK, Start: off, Len: 1})
}

// TryLockByte is LockByte without the wait.
func (f *File) TryLockByte(off int64) (bool, error) {
	return granted(f.lockByte(unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: off, Len: 1}))
}

// UnlockByte undoes LockByte.
func (f *File) UnlockByte(off int64) error {
	return f.lockByte(unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK, Start: off, Len: 1})
}

// ByteLocked reports whether another File holds the lock on a byte.
func (f *File) ByteLocked(off int64) (bool, error) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: off, Len: 1}
	err := f.lockByte(unix.F_OFD_GETLK, &lock)
	return lock.Type != unix.F_UNLCK, err
}

func (f *File) lockByte(cmd int, lock *unix.Flock_t) error {
	return f.call("lock", "", func(fd int) error { return unix.FcntlFlock(uintptr(fd), cmd, lock) })
}

func granted(err error) (bool, error) {
	if errors.Is(err, unix.EAGAIN) {
		return false, nil
	}
	return err == nil, err
}
