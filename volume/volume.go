package volume

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/site"
	"github.com/cachefilesd-go/cachefilesd-go/internal/statemachine"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// Size limits, in bytes.
const (
	MaxKey       = layout.MaxKey
	MaxCoherency = layout.MaxAux
)

// Errors that [errors.Is] finds in what this package returns.
var (
	// ErrState means that the volume's state does not allow the call.
	ErrState = statemachine.ErrIllegal
	// ErrBusy means that the volume has another owner. The message gives its PID.
	ErrBusy = errors.New("volume is in use")
	// ErrInvalid means that a key is empty or too long, or coherency data too long.
	ErrInvalid = errors.New("invalid volume")
)

// retryAfter spaces out the attempts to get a folder that could not be had.
const retryAfter = 500 * time.Millisecond

type siteRef = inner.Ref[site.Site]

// A Volume is one source's part of a cache.
type Volume struct {
	siteRef
	site      *site.Site
	key       string
	coherency string
	leave     func()

	folder sync.Mutex // held across attaching and detaching; taken before mu

	mu       sync.Mutex // guards the rest; never held across I/O
	state    statemachine.Machine[State, event]
	ending   bool // Relinquish has begun
	failure  error
	failedAt time.Time
}

// Acquire takes ownership of the volume called key in c.
func Acquire(c *cache.Cache, key string, coherency []byte) (*Volume, error) {
	if key == "" || len(key) > MaxKey || len(coherency) > MaxCoherency {
		return nil, fmt.Errorf("%w: the key has %d bytes and may have 1 to %d; the coherency data has %d and may have up to %d",
			ErrInvalid, len(key), MaxKey, len(coherency), MaxCoherency)
	}
	service := inner.Of[cachedir.Service](c)
	v := &Volume{site: site.New(service), key: key, coherency: string(coherency), state: lifecycle.New()}
	v.siteRef, v.site.Attach = inner.To(v.site), v.attach
	v.leave = service.Join(&cachedir.Member{Withdraw: func(r *cachedir.Root) error { return v.withdraw(r, false) }, Resume: v.resume, Sync: v.sync, Shed: v.site.Shed})
	if r := service.Root(); r != nil {
		err := r.Guard(cachedir.SlowLimit, func() error { _, err := v.attach(r); return err }, nil)
		if errors.Is(err, ErrBusy) {
			v.leave()
			return nil, err
		}
	}
	return v, nil
}

// Key returns the volume's key.
func (v *Volume) Key() string { return v.key }

// State returns the current state.
func (v *Volume) State() State {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.state.State()
}

// attach returns the shelf in r, opening it if need be.
func (v *Volume) attach(r *cachedir.Root) (*store.VolumeDir, error) {
	if shelf := v.site.Shelf(); shelf != nil && shelf.Root() == r {
		return shelf, nil
	}
	v.folder.Lock()
	defer v.folder.Unlock()
	if shelf := v.site.Shelf(); shelf != nil && shelf.Root() == r {
		return shelf, nil
	}
	if err := v.beginAttach(r); err != nil {
		return nil, err
	}
	var shelf *store.VolumeDir
	dir, err := v.openFolder(r)
	if err == nil {
		shelf = store.NewVolumeDir(r, dir, &v.site.Doomed)
		if err = shelf.LoadPins(); err != nil {
			dir.Close()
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
	if err := v.state.Fire(evCreated); err != nil {
		dir.Close()
		return nil, err
	}
	v.site.SetShelf(shelf)
	return shelf, nil
}

func (v *Volume) beginAttach(r *cachedir.Root) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case v.ending || v.site.Service.Root() != r:
		return cachedir.ErrOutOfService
	case time.Since(v.failedAt) < retryAfter:
		return v.failure
	}
	return v.state.Fire(evCreate)
}

// resume takes the folder back before another can, and carries out the
// invalidations that the outage has held up.
func (v *Volume) resume(r *cachedir.Root) {
	r.Tasks.Go(func() {
		if shelf, err := v.attach(r); err == nil {
			_ = shelf.DeleteAll() // what fails stays listed
		}
	})
}

func (v *Volume) sync() error {
	shelf := v.site.Shelf()
	if shelf == nil {
		return nil
	}
	return shelf.Root().Guard(cachedir.SlowLimit, shelf.Commit, nil)
}

// withdraw lets go of the folder, after committing or, with discard, burying it.
// If from is not nil, it does so only for a folder in that root.
func (v *Volume) withdraw(from *cachedir.Root, discard bool) error {
	v.folder.Lock()
	defer v.folder.Unlock()
	if shelf := v.site.Shelf(); shelf != nil && from != nil && shelf.Root() != from {
		return nil
	}
	v.mu.Lock()
	err := v.state.Fire(evWithdraw)
	v.mu.Unlock()
	if err != nil {
		return nil // it has no folder, so there is nothing to do
	}
	shelf := v.site.Shelf()
	r := shelf.Root()
	v.site.WithdrawTenants(false)
	if discard = discard || v.site.Doomed.Overflowed(); discard {
		shelf.Abandon()
	}
	if r.Healthy() {
		err = r.Guard(cachedir.SlowLimit, func() error {
			_ = shelf.Folder().SetXattr(layout.OwnerXattr, []byte(leaving)) // only a courtesy
			if err := shelf.Close(); !discard {
				return errors.Join(err, r.Check(shelf.Folder().SetTimes(time.Now(), time.Time{})))
			}
			return r.Check(v.bury(r))
		}, nil)
	}
	shelf.Abandon()
	v.site.SetShelf(nil)
	v.site.WithdrawTenants(false) // look-ups that were under way
	shelf.Folder().Close()
	v.mu.Lock()
	defer v.mu.Unlock()
	_ = v.state.Fire(evWithdrawn) // unless Relinquish has given up waiting
	return err
}

// Relinquish ends the ownership. What is stored is committed, or with
// invalidate discarded. Cookies that remain stay valid, and cache nothing.
//
// If invalidate could not be carried out because the cache is away, the error
// is a [cache.ErrOutOfService].
func (v *Volume) Relinquish(invalidate bool) error {
	v.mu.Lock()
	again := v.ending
	v.mu.Unlock()
	var err error
	r := v.site.Service.Root()
	if (invalidate || v.site.Doomed.Pending()) && !again {
		if err = cachedir.ErrOutOfService; r != nil {
			err = r.Guard(cachedir.SlowLimit, func() error { _, err := v.attach(r); return err }, nil)
		}
		if !invalidate {
			err = nil
		}
	}
	v.mu.Lock()
	again, v.ending = v.ending, true
	v.mu.Unlock()
	if again {
		return fmt.Errorf("volume %q is relinquished already: %w", v.key, ErrState)
	}
	v.site.WithdrawTenants(true)
	withdrawn := make(chan error, 1)
	go func() {
		defer v.leave()
		withdrawn <- v.withdraw(nil, invalidate)
	}()
	limit := cachedir.StallLimit // an attach may be stuck on a disk that has failed
	if r != nil {
		limit = 2 * cachedir.SlowLimit
	}
	select {
	case failure := <-withdrawn:
		err = errors.Join(err, failure)
	case <-time.After(limit):
		err = errors.Join(err, cachedir.ErrStalled)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if err = errors.Join(err, v.state.Fire(evRelinquish)); err != nil {
		return fmt.Errorf("volume %q: %w", v.key, err)
	}
	return nil
}
