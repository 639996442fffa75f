package volume

import (
	"errors"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// retryAfter spaces out the attempts to get a folder that could not be had.
const retryAfter = 500 * time.Millisecond

// attach returns the folder in r, opening it if need be.
func (v *Volume) attach(r *cachedir.Root) (*store.VolumeDir, error) {
	if dir := v.openDir(); dir != nil && dir.Root() == r {
		return dir, nil
	}
	v.folder.Lock()
	defer v.folder.Unlock()
	if dir := v.openDir(); dir != nil && dir.Root() == r {
		return dir, nil
	}
	if err := v.beginAttach(r); err != nil {
		return nil, err
	}
	var dir *store.VolumeDir
	folder, err := v.openFolder(r)
	if err == nil {
		dir = store.NewVolumeDir(r, folder, &v.deletes)
		if err = dir.LoadPins(); err != nil {
			folder.Close()
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if err != nil {
		if errors.Is(err, ErrBusy) || errors.Is(err, cachedir.ErrNoSpace) {
			v.failure, v.failedAt = err, time.Now()
		} else {
			_ = r.Check(err)
		}
		return nil, errors.Join(err, v.state.Fire(evFail))
	}
	v.dir = dir
	return dir, v.state.Fire(evCreated) // if Relinquish has begun, it closes the folder
}

func (v *Volume) beginAttach(r *cachedir.Root) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case v.root() != r:
		return cachedir.ErrOutOfService
	case time.Since(v.failedAt) < retryAfter:
		return v.failure
	}
	return v.state.Fire(evCreate)
}

// detach closes the folder, after committing or, with discard, burying it. If
// from is not nil, it does so only for a folder in that root.
func (v *Volume) detach(from *cachedir.Root, discard bool) (err error) {
	v.folder.Lock()
	defer v.folder.Unlock()
	dir := v.openDir()
	if dir == nil || from != nil && dir.Root() != from {
		return nil
	}
	// Neither event is allowed once Relinquish has begun, which sets the state by itself.
	_ = v.fire(evWithdraw)
	defer func() { _ = v.fire(evWithdrawn) }()
	r := dir.Root()
	v.withdrawCookies()
	if discard = discard || v.deletes.Overflowed(); discard {
		dir.Abandon()
	}
	if r.Healthy() {
		err = r.Guard(cachedir.SlowLimit, func() error {
			_ = dir.Folder().SetXattr(layout.OwnerXattr, []byte(leaving)) // only a courtesy
			if err := dir.Close(); !discard {
				return errors.Join(err, r.Check(dir.Folder().SetTimes(time.Now(), time.Time{})))
			}
			return r.Check(v.bury(r))
		}, nil)
	}
	dir.Abandon()
	v.mu.Lock()
	v.dir = nil
	v.mu.Unlock()
	v.withdrawCookies() // look-ups that were under way
	dir.Folder().Close()
	return err
}
