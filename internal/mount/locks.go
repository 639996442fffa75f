package mount

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A wait for a lock polls, because a signal could not end a wait at the source.
const (
	firstLockPoll = time.Millisecond
	lastLockPoll  = 100 * time.Millisecond
)

type lockKey struct {
	owner uint64
	flock bool
}

type lockOwner struct {
	source.LockOwner
	handles []*handle // through which it has asked
}

// A lockTable has the owners of locks on one file. file.mu guards it.
type lockTable struct{ owners map[lockKey]*lockOwner }

func (t *lockTable) drop(key lockKey) {
	if o := t.owners[key]; o != nil {
		delete(t.owners, key)
		_ = o.Close() // it was never written through
	}
}

// dropAll ends the owners that have asked through h alone.
func (t *lockTable) dropAll(h *handle) {
	for key, o := range t.owners {
		if o.handles = slices.DeleteFunc(o.handles, func(other *handle) bool { return other == h }); len(o.handles) == 0 {
			t.drop(key)
		}
	}
}

// asOwner runs work as the owner of a lock request.
func (fs *filesystem) asOwner(ctx context.Context, in fuse.LkIn, work func(source.LockOwner) error) error {
	h, key := fs.files.get(in.Fh), lockKey{in.Owner, in.LkFlags&fuse.FUSE_LK_FLOCK != 0}
	if h == nil {
		return unix.EBADF
	}
	f := h.face.file
	r, err := fs.tree.routeTo(ctx, f)
	if err != nil {
		return err
	}
	defer r.end()
	f.mu.Lock()
	defer f.mu.Unlock()
	if h.released {
		return unix.EBADF
	}
	t := &f.open.locks
	o := t.owners[key]
	if o == nil {
		var via source.File = h.writer
		if shared := f.open.content.Handle(); shared != nil {
			defer shared.Release()
			if via == nil {
				via = shared.File
			}
		}
		// A process may go on to lock through another descriptor, one that writes.
		owner, err := fs.locking.OpenLocks(ctx, r.path, via, h.writer != nil || !key.flock && fs.writable != nil)
		if err != nil {
			return err
		}
		if o = (&lockOwner{LockOwner: owner}); t.owners == nil {
			t.owners = map[lockKey]*lockOwner{}
		}
		t.owners[key] = o
	}
	if !slices.Contains(o.handles, h) {
		o.handles = append(o.handles, h)
	}
	return work(o)
}

func rangeOf(lock fuse.FileLock) *unix.Flock_t {
	out := &unix.Flock_t{Type: int16(lock.Typ), Start: int64(lock.Start)}
	if lock.End < math.MaxInt64 {
		out.Len = int64(lock.End-lock.Start) + 1
	}
	return out
}

func (fs *filesystem) GetLk(cancel <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	asked, lock := *in, rangeOf(in.Lk)
	status := fs.do(newRequest(cancel, &in.InHeader), func(ctx context.Context, _ *face) error {
		return fs.asOwner(ctx, asked, func(o source.LockOwner) error { return o.GetLock(lock) })
	})
	if status.Ok() {
		out.Lk = fuse.FileLock{Typ: uint32(lock.Type), Start: uint64(lock.Start), End: math.MaxInt64, Pid: uint32(max(lock.Pid, 0))}
		if lock.Len > 0 {
			out.Lk.End = uint64(lock.Start + lock.Len - 1)
		}
	}
	return status
}

func (fs *filesystem) SetLk(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.setLock(cancel, in, false)
}

func (fs *filesystem) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.setLock(cancel, in, true)
}

func (fs *filesystem) setLock(cancel <-chan struct{}, in *fuse.LkIn, wait bool) fuse.Status {
	asked := *in
	set := func(o source.LockOwner) error {
		if asked.LkFlags&fuse.FUSE_LK_FLOCK == 0 {
			return o.SetLock(rangeOf(asked.Lk))
		}
		return o.Flock(map[uint32]int{unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX, unix.F_UNLCK: unix.LOCK_UN}[asked.Lk.Typ])
	}
	for pause := firstLockPoll; ; pause = min(2*pause, lastLockPoll) {
		status := fs.do(newRequest(cancel, &in.InHeader), func(ctx context.Context, fc *face) error {
			err := fs.asOwner(ctx, asked, set)
			if err == nil && asked.Lk.Typ != unix.F_UNLCK {
				fs.catchUpForLock(ctx, fc.file)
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

// catchUpForLock lets the new holder of a lock see what the last one wrote.
func (fs *filesystem) catchUpForLock(ctx context.Context, f *file) {
	if !fs.policy.CloseToOpen || fs.refresh(ctx, f) != nil {
		return
	}
	var steps []func()
	f.mu.Lock()
	if f.open != nil {
		fs.dropIfRacy(f)
	}
	for _, fc := range fs.tree.facesOf(f) {
		if b, pages := fc.backing, f.pages; b != nil && b.pages != pages {
			steps = append(steps, func() { fs.catchUp(ctx, fc, b, true) })
		} else if b == nil && fc.pages != pages {
			steps = append(steps, func() {
				fs.send(notice{node: fc.id}) // a lock request holds no page and no inode lock
				f.mu.Lock()
				defer f.mu.Unlock()
				if int32(pages-fc.pages) > 0 {
					fc.pages = pages
				}
			})
		}
	}
	f.mu.Unlock()
	for _, step := range steps {
		step()
	}
}
