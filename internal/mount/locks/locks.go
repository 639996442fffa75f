// Package locks keeps the owners of the locks on one file.
//
// Each owner has an open file of its own, on which the kernel does the locking. That
// is the file at the source if the source has locks, so that other machines see them.
// If not, it is an empty file in memory that stands in for it on this machine.
package locks

import (
	"errors"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A Key names an owner: a process for byte ranges, and an open file for flock.
type Key struct {
	Owner uint64
	Flock bool
}

type owner[H comparable] struct {
	*source.LockOwner
	handles []H // through which it has asked
}

// A Table has the owners on one file, which ask through handles of the type H.
// The zero value is ready to use, and all methods are safe for concurrent use.
type Table[H comparable] struct {
	count atomic.Int32

	mu      sync.Mutex // held across calls to the source
	owners  map[Key]*owner[H]
	standIn *int // a descriptor, while there are owners on it
}

// InUse reports whether there is any owner, or a call of As. It does not block.
func (t *Table[H]) InUse() bool { return t.count.Load() > 0 }

// As runs work as an owner. For a new one it calls open, which may give source.ErrNoLocks.
func (t *Table[H]) As(key Key, via H, open func() (*source.LockOwner, error), work func(*source.LockOwner) error) error {
	t.count.Add(1)
	defer t.count.Add(-1)
	t.mu.Lock()
	defer t.mu.Unlock()
	o := t.owners[key]
	if o == nil {
		opened, err := t.openOwner(open)
		if err != nil {
			return err
		}
		if o = (&owner[H]{LockOwner: opened}); t.owners == nil {
			t.owners = map[Key]*owner[H]{}
		}
		t.owners[key] = o
		t.count.Add(1)
	}
	if !slices.Contains(o.handles, via) {
		o.handles = append(o.handles, via)
	}
	return work(o.LockOwner)
}

// openOwner keeps all owners on one file, though a source has no locks while it is offline.
func (t *Table[H]) openOwner(open func() (*source.LockOwner, error)) (*source.LockOwner, error) {
	if t.standIn != nil {
		return t.openStandIn()
	}
	opened, err := open()
	switch {
	case !errors.Is(err, source.ErrNoLocks):
		return opened, err
	case len(t.owners) > 0:
		return nil, unix.ENOLCK
	}
	return t.openStandIn()
}

// LeaveStandIn ends the owners on the stand-in if none has a lock, so that the next goes to the source.
func (t *Table[H]) LeaveStandIn() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.standIn == nil {
		return
	}
	tester, err := t.openStandIn()
	if err != nil {
		return
	}
	defer tester.Close()
	if tester.Flock(unix.LOCK_EX) == nil && tester.SetLock(&unix.Flock_t{Type: unix.F_WRLCK}) == nil {
		for key := range t.owners {
			t.drop(key)
		}
	}
}

// Holder returns the PID of the owner that has lock, which F_GETLK has shown, or 0 if
// no owner on this mount has it alone.
func (t *Table[H]) Holder(lock unix.Flock_t) uint32 {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, o := range t.owners {
		// Only its holder does not see a lock as in the way.
		seen := unix.Flock_t{Type: unix.F_WRLCK, Start: lock.Start, Len: lock.Len}
		if !key.Flock && o.PID != 0 && o.GetLock(&seen) == nil && seen.Type == unix.F_UNLCK {
			return o.PID
		}
	}
	return 0
}

func (t *Table[H]) openStandIn() (*source.LockOwner, error) {
	if t.standIn == nil {
		fd, err := unix.MemfdCreate("locks", unix.MFD_CLOEXEC)
		if err != nil {
			return nil, unix.ENOLCK
		}
		t.standIn = &fd
	}
	fd, err := unix.Open("/proc/self/fd/"+strconv.Itoa(*t.standIn), unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		t.closeIfUnused()
		return nil, unix.ENOLCK
	}
	return source.NewLockOwner(fd, nil), nil
}

// Drop ends an owner and its locks.
func (t *Table[H]) Drop(key Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.drop(key)
}

// DropAll ends the owners that have asked through via alone.
func (t *Table[H]) DropAll(via H) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, o := range t.owners {
		if o.handles = slices.DeleteFunc(o.handles, func(other H) bool { return other == via }); len(o.handles) == 0 {
			t.drop(key)
		}
	}
}

func (t *Table[H]) drop(key Key) {
	if o := t.owners[key]; o != nil {
		delete(t.owners, key)
		o.Close()
		t.count.Add(-1)
		t.closeIfUnused()
	}
}

func (t *Table[H]) closeIfUnused() {
	if len(t.owners) == 0 && t.standIn != nil {
		_ = unix.Close(*t.standIn) // it is empty
		t.standIn = nil
	}
}
