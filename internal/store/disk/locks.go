package disk

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// ErrHeld means that a culler has not let go of a file.
var ErrHeld = errors.New("a culler holds it")

// sharePatience is how long Share waits. A culler holds its lock for a few system calls,
// unless it has been stopped.
const sharePatience = 250 * time.Millisecond

// Poll calls try until that gives true or an error, or patience has run out.
func Poll(patience time.Duration, try func() (bool, error)) (bool, error) {
	var waited time.Duration // by the pauses, so that time in which we were stopped ourselves does not count
	for pause := 20 * time.Microsecond; ; pause = min(2*pause, 4*time.Millisecond) {
		if got, err := try(); got || err != nil || waited >= patience {
			return got, err
		}
		time.Sleep(pause)
		waited += pause
	}
}

// Share takes a shared lock on the whole file, the mark of an object in use, or gives ErrHeld.
func (f *File) Share() error {
	got, err := Poll(sharePatience, func() (bool, error) {
		return granted(f.call("lock", "", func(fd int) error { return unix.Flock(fd, unix.LOCK_SH|unix.LOCK_NB) }))
	})
	if !got && err == nil {
		return f.wrap("lock", "", ErrHeld)
	}
	return err
}

// TryOwn takes an exclusive lock on the whole file, if no other lock is held.
func (f *File) TryOwn() (bool, error) {
	return granted(f.call("lock", "", func(fd int) error { return unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) }))
}

// IsAlone reports whether f is the only open of its file, by anyone. Unlike a lock, that
// shows a mapping too, which outlives its descriptor. On overlayfs it does not.
func (f *File) IsAlone() (bool, error) {
	return granted(f.call("lease", "", func(fd int) error {
		_, err := unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_WRLCK)
		if err == nil {
			_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_UNLCK) // it fails only if the lease has been broken
		}
		return err
	}))
}

// TryLockByte takes an exclusive lock on one byte, if that is free. Like the whole-file
// locks, it belongs to f and not to the process.
func (f *File) TryLockByte(off int64) (bool, error) {
	return granted(f.lockByte(unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: off, Len: 1}))
}

// UnlockByte undoes TryLockByte.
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
