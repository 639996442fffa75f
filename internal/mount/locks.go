package mount

import (
	"context"
	"math"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/locks"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A wait for a lock polls, because a signal could not end a wait at the source.
const (
	firstLockPoll = time.Millisecond
	lastLockPoll  = 100 * time.Millisecond
)

func keyOf(in *fuse.LkIn) locks.Key {
	return locks.Key{Owner: in.Owner, Flock: in.LkFlags&fuse.FUSE_LK_FLOCK != 0}
}

func rangeOf(lock fuse.FileLock) *unix.Flock_t {
	out := &unix.Flock_t{Type: int16(lock.Typ), Start: int64(lock.Start)}
	if lock.End < math.MaxInt64 {
		out.Len = int64(lock.End-lock.Start) + 1
	}
	return out
}

func (s *server) GetLk(cancel <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	key, lock := keyOf(in), rangeOf(in.Lk)
	status := s.onHandle(newRequest(cancel, &in.InHeader), in.Fh, func(ctx context.Context, h *vfs.Handle) error {
		err := h.AsOwner(ctx, key, func(o *source.LockOwner) error { return o.GetLock(lock) })
		if err == nil && lock.Type != unix.F_UNLCK && lock.Pid <= 0 {
			lock.Pid = int32(h.Holder(*lock))
		}
		return err
	})
	if status.Ok() {
		out.Lk = fuse.FileLock{Typ: uint32(lock.Type), Start: uint64(lock.Start), End: math.MaxInt64, Pid: uint32(max(lock.Pid, 0))}
		if lock.Len > 0 {
			out.Lk.End = uint64(lock.Start + lock.Len - 1)
		}
	}
	return status
}

func (s *server) SetLk(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return s.setLock(cancel, in, false)
}

func (s *server) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return s.setLock(cancel, in, true)
}

func (s *server) setLock(cancel <-chan struct{}, in *fuse.LkIn, wait bool) fuse.Status {
	key, asked := keyOf(in), in.Lk
	set := func(ctx context.Context, h *vfs.Handle, kind uint32) error {
		return h.AsOwner(ctx, key, func(o *source.LockOwner) error {
			if key.Flock {
				return o.Flock(map[uint32]int{unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX, unix.F_UNLCK: unix.LOCK_UN}[kind])
			}
			o.PID = asked.Pid
			return o.SetLock(rangeOf(fuse.FileLock{Start: asked.Start, End: asked.End, Typ: kind}))
		})
	}
	for pause := firstLockPoll; ; pause = min(2*pause, lastLockPoll) {
		status := s.onHandle(newRequest(cancel, &in.InHeader), in.Fh, func(ctx context.Context, h *vfs.Handle) error {
			if err := set(ctx, h, asked.Typ); err != nil || asked.Typ == unix.F_UNLCK {
				return err
			}
			err := h.Locked(ctx)
			if err != nil {
				_ = set(ctx, h, unix.F_UNLCK) // the close will, if this fails
			}
			return err
		})
		// Even without wait, allow for a holder that has just closed its file: the
		// kernel tells us only afterwards.
		if status != fuse.EAGAIN || !wait && pause > 2*firstLockPoll {
			return status
		}
		if tasks.Wait(cancel, pause) && wait {
			return fuse.EINTR
		}
	}
}
