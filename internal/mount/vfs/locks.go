package vfs

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/locks"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// AsOwner runs work as the owner of a lock request.
func (h *Handle) AsOwner(ctx context.Context, key locks.Key, work func(*source.LockOwner) error) error {
	n := h.node
	ctx = source.As(ctx, h.opener)
	local := n.fs.info.Local == "" || n.fs.isOffline()
	if !local {
		h.open.locks.LeaveStandIn()
	}
	if !local && n.file.NeedsConnect() {
		if err := n.connect(ctx); err != nil {
			return err
		}
	}
	return h.open.locks.As(key, h, func() (*source.LockOwner, error) {
		if h.closed.Load() { // its caller was killed meanwhile
			return nil, unix.EBADF
		} else if local {
			return nil, source.ErrNoLocks
		}
		held := n.file.Held()
		if held == nil {
			return nil, unix.ENOLCK
		}
		defer source.Release(held)
		if held.File == nil {
			return nil, unix.ENOLCK
		}
		// A process may go on to lock through another descriptor, one that writes.
		return held.File.Locks(ctx, h.use.Writes() || !key.Flock && !n.fs.ReadOnly)
	}, work)
}

// Holder returns the process that has lock by way of this mount, or 0.
func (h *Handle) Holder(lock unix.Flock_t) uint32 { return h.open.locks.Holder(lock) }

// Locked lets the new holder of a lock see what the last one wrote. If it returns an
// error, the holder cannot, and must not keep the lock.
func (h *Handle) Locked(ctx context.Context) error {
	n := h.node
	if err := h.Refresh(ctx); err != nil {
		return err
	}
	if h.Backing != 0 && n.file.State() == coherence.Frozen {
		return unix.ESTALE
	}
	n.file.DropIfRacy()
	n.awaitDrop()
	n.catchUp(true) // a lock request holds no page and no inode lock
	return nil
}
