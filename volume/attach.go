package volume

import (
	"context"
	"errors"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// retryAfter spaces out the attempts to get a folder that could not be had.
const retryAfter = 500 * time.Millisecond

// An attempt is one try, in the background, to open the volume's folder.
type attempt struct {
	root    *cachedir.Root
	started time.Time
	// afterBusy says that the one before it has found another owner.
	afterBusy bool
	refused   tasks.Signal // each time that it finds the folder locked

	done  chan struct{} // closed when the next two are set
	ended time.Time
	err   error
}

// attach returns the folder if that is open in r. If not, it returns the attempt to open
// it: a new one, unless one is under way or has just failed.
func (v *Volume) attach(r *cachedir.Root) (*store.VolumeDir, *attempt, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.dir != nil && v.dir.Root() == r {
		return v.dir, nil, nil
	}
	last := v.attempt
	if last != nil && last.root == r && (!tasks.Closed(last.done) || last.err != nil && time.Since(last.ended) < retryAfter) {
		return nil, last, nil
	}
	if v.state.State().ended() {
		return nil, nil, v.state.Check(evCreate)
	} else if v.root() != r || v.state.Fire(evCreate) != nil {
		return nil, nil, cachedir.ErrOutOfService
	}
	a := &attempt{root: r, started: time.Now(), afterBusy: last != nil && isTaken(last.err), done: make(chan struct{})}
	v.attempt = a
	r.Tasks.Go(func() {
		if a.afterBusy {
			v.warnBusy.Do(func() { r.Log.Warn("nothing is cached until the volume is free", "cause", last.err) })
		}
		if dir := v.run(a); dir != nil {
			_ = dir.DeleteAll() // the invalidations that have waited for it; what fails stays listed
		}
	})
	return nil, a, nil
}

// run carries an attempt out, and returns the folder or nil.
func (v *Volume) run(a *attempt) (dir *store.VolumeDir) {
	r := a.root
	v.folder.Lock()
	defer v.folder.Unlock()
	defer v.deletes.Opening()()
	err := cachedir.ErrOutOfService
	if v.root() == r && v.State() == Creating {
		if dir, err = v.openDirIn(a); !errors.Is(err, ErrBusy) {
			_ = r.Check(err)
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	// Neither event is allowed once Relinquish has begun, which then closes the folder.
	if v.dir = dir; err == nil {
		_ = v.state.Fire(evCreated)
	} else {
		_ = v.state.Fire(evFail)
	}
	a.ended, a.err = time.Now(), err
	close(a.done)
	return dir
}

func (v *Volume) openDirIn(a *attempt) (*store.VolumeDir, error) {
	stalled := time.AfterFunc(cachedir.SlowLimit, func() { a.root.Fail(cachedir.ErrStalled) })
	defer stalled.Stop()
	folder, err := v.openFolder(a)
	if err != nil {
		return nil, err
	}
	dir := store.NewVolumeDir(a.root, folder, &v.deletes)
	if err = dir.LoadPins(); err == nil {
		stalled.Stop()
		err = dir.DeleteOverflow()
	}
	if err != nil {
		folder.Close()
		return nil, err
	}
	return dir, nil
}

// awaitDir returns the folder, after waiting for the whole of an attempt if need be.
func (v *Volume) awaitDir(ctx context.Context) (*store.VolumeDir, error) {
	r := v.root()
	if r == nil {
		return nil, cachedir.ErrOutOfService
	}
	dir, a, err := v.attach(r)
	if a == nil {
		return dir, err
	}
	select {
	case <-a.done:
	case <-r.Ended():
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	return v.resultOf(a)
}

// insistOnDir is awaitDir for an invalidation, which is worth a try at a cache that has failed.
func (v *Volume) insistOnDir() (*store.VolumeDir, error) {
	if v.root() == nil {
		inner.Of(v.cache).ProbeNow()
	}
	return v.awaitDir(context.Background())
}

// dirForReader is awaitDir for someone who is better off without the cache than
// waiting for another owner, or for a slow disk.
func (v *Volume) dirForReader(r *cachedir.Root) (*store.VolumeDir, error) {
	dir, a, err := v.attach(r)
	if a == nil {
		return dir, err
	}
	if !a.afterBusy {
		select {
		case <-a.done:
		case <-a.refused.Next():
		case <-r.Ended():
		case <-time.After(time.Until(a.started.Add(cachedir.StallLimit))):
		}
	}
	return v.resultOf(a)
}

func (v *Volume) resultOf(a *attempt) (*store.VolumeDir, error) {
	if tasks.Closed(a.done) && a.err != nil {
		return nil, a.err
	}
	if dir := v.openDir(); dir != nil && dir.Root() == a.root {
		return dir, nil
	}
	return nil, cachedir.ErrOutOfService
}

// An ending is what becomes of a folder as it is closed. The zero value commits.
type ending struct {
	discard   bool
	coherency *string // if not nil, the data that the volume is to have
}

// detach closes the folder. If from is not nil, it does so only for a folder in that root.
func (v *Volume) detach(from *cachedir.Root, end ending) error {
	v.folder.Lock()
	defer v.folder.Unlock()
	var err error
	if end != (ending{}) {
		err = cachedir.ErrOutOfService // unless it is carried out
	}
	dir := v.openDir()
	if dir == nil || from != nil && dir.Root() != from {
		return err
	}
	// Neither event is allowed once Relinquish has begun, which sets the state by itself.
	_ = v.fire(evWithdraw)
	defer func() { _ = v.fire(evWithdrawn) }()
	v.withdrawCookies()
	if end.discard {
		dir.Abandon()
	}
	if r := dir.Root(); r.Healthy() {
		err = r.Guard(cachedir.SlowLimit, func() error { return v.finish(dir, end) }, nil)
	}
	dir.Abandon()
	v.mu.Lock()
	v.dir = nil
	v.mu.Unlock()
	v.withdrawCookies() // look-ups that were under way
	dir.Folder().Close()
	return err
}

// finish is the last work on the disk before the folder is closed.
func (v *Volume) finish(dir *store.VolumeDir, end ending) error {
	r, folder := dir.Root(), dir.Folder()
	_ = folder.SetXattr(layout.OwnerXattr, []byte(leaving)) // only a courtesy
	err := dir.Close()
	if end.discard {
		return r.Check(v.bury(r))
	}
	// The new data vouches for every blob, so all invalidations must be durable before it.
	if end.coherency != nil && err == nil {
		defer r.CountGrowth(folder)()
		if err = dir.SyncDeletes(); err == nil {
			err = errors.Join(folder.SetXattr(layout.CoherencyXattr, store.Label(*end.coherency)), folder.Sync())
		}
		_ = r.Check(err)
	}
	return errors.Join(err, r.Check(folder.SetTimes(time.Now(), time.Time{})))
}
