package source

import (
	"errors"

	"golang.org/x/sys/unix"
)

// ErrNoLocks means that a source has no file locks.
var ErrNoLocks = errors.New("the source has no locks")

// A LockOwner holds locks until it is closed. No method waits for a lock: one
// that is taken gives EAGAIN.
//
// It is an open file of its own. Its byte-range locks are that file's, since
// all the callers' would otherwise be this process's.
type LockOwner struct {
	// PID is the process that it stands for. The kernel takes it for none.
	PID uint32
	// Guard, if not nil, runs each of its calls, and may give up on one. It must not leave out the last.
	Guard func(call func() error, last bool) error

	fd     int
	closed func()
}

// NewLockOwner takes over fd. closed, if not nil, is called once that is closed.
func NewLockOwner(fd int, closed func()) *LockOwner { return &LockOwner{fd: fd, closed: closed} }

func (o *LockOwner) run(last bool, call func() error) error {
	if o.Guard == nil {
		return Uninterrupted(call)
	}
	return o.Guard(func() error { return Uninterrupted(call) }, last)
}

// Flock is flock(2).
func (o *LockOwner) Flock(how int) error {
	return o.run(false, func() error { return unix.Flock(o.fd, how|unix.LOCK_NB) })
}

// SetLock is F_SETLK.
func (o *LockOwner) SetLock(lock *unix.Flock_t) error { return o.fcntl(unix.F_OFD_SETLK, lock) }

// GetLock is F_GETLK.
func (o *LockOwner) GetLock(lock *unix.Flock_t) error { return o.fcntl(unix.F_OFD_GETLK, lock) }

func (o *LockOwner) fcntl(command int, lock *unix.Flock_t) error {
	own := *lock // the call may outlast us
	err := o.run(false, func() error { return unix.FcntlFlock(uintptr(o.fd), command, &own) })
	if err == nil {
		*lock = own
	}
	return err
}

// Close gives up the locks.
func (o *LockOwner) Close() {
	_ = o.run(true, func() error {
		if o.closed != nil { // the open file outlives the descriptor, and would keep its locks
			defer o.closed()
			_ = Uninterrupted(func() error { return unix.Flock(o.fd, unix.LOCK_UN) })
			_ = Uninterrupted(func() error {
				return unix.FcntlFlock(uintptr(o.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
			})
		}
		_ = unix.Close(o.fd) // it was never written through
		return nil
	})
}

// Uninterrupted repeats a system call for as long as signals cut it short.
func Uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
