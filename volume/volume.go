package volume

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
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

// A Volume is one source's part of a cache.
type Volume struct {
	internalsRef
	cache     *cache.Cache
	key       string
	coherency string
	deletes   store.PendingDeletes
	idle      idleList

	folder sync.Mutex // held while the folder is opened or closed; taken before mu

	// A cookie may call its volume with its own lock held, so mu is never held
	// while calling a cookie, nor across I/O.
	mu       sync.Mutex // guards the rest
	state    statemachine.Machine[State, event]
	dir      *store.VolumeDir // nil unless the folder is open
	cookies  map[string]cookie
	failure  error // why the folder could not be had at failedAt
	failedAt time.Time
}

// Acquire takes ownership of the volume called key in c.
func Acquire(c *cache.Cache, key string, coherency []byte) (*Volume, error) {
	if key == "" || len(key) > MaxKey || len(coherency) > MaxCoherency {
		return nil, fmt.Errorf("%w: the key has %d bytes and may have 1 to %d; the coherency data has %d and may have up to %d",
			ErrInvalid, len(key), MaxKey, len(coherency), MaxCoherency)
	}
	v := &Volume{cache: c, key: key, coherency: string(coherency), state: lifecycle.New(), cookies: map[string]cookie{}}
	v.internalsRef, v.idle.limit = inner.To(internals{v}), min(store.DescriptorLimit()/8, 1024)
	inner.Of(c).AddVolume(internals{v})
	if r := v.root(); r != nil {
		err := r.Guard(cachedir.SlowLimit, func() error { _, err := v.attach(r); return err }, nil)
		if errors.Is(err, ErrBusy) {
			inner.Of(c).RemoveVolume(internals{v})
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

// root returns the cache's root if that is in service, or nil.
func (v *Volume) root() *cachedir.Root { return inner.Of(v.cache).Root() }

// openDir returns the folder if it is open, or nil.
func (v *Volume) openDir() *store.VolumeDir {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.dir
}

// Relinquish ends the ownership. What is stored is committed, or with
// invalidate discarded. Cookies that remain stay valid, and cache nothing.
//
// If invalidate could not be carried out because the cache is away, the error
// is a [cache.ErrOutOfService].
func (v *Volume) Relinquish(invalidate bool) error {
	var err error
	r := v.root()
	if invalidate || v.deletes.Pending() {
		if err = cachedir.ErrOutOfService; r != nil {
			err = r.Guard(cachedir.SlowLimit, func() error { _, err := v.attach(r); return err }, nil)
		}
		if !invalidate {
			err = nil
		}
	}
	if v.fire(evRelinquish) != nil {
		return fmt.Errorf("volume %q is relinquished already: %w", v.key, ErrState)
	}
	v.withdrawCookies()
	detached := make(chan error, 1)
	go func() {
		defer inner.Of(v.cache).RemoveVolume(internals{v})
		detached <- v.detach(nil, invalidate)
	}()
	limit := cachedir.StallLimit // an attach may be stuck on a disk that has failed
	if r != nil {
		limit = 2 * cachedir.SlowLimit
	}
	select {
	case failure := <-detached:
		err = errors.Join(err, failure)
	case <-time.After(limit):
		err = errors.Join(err, cachedir.ErrStalled)
	}
	if err = errors.Join(err, v.fire(evRelinquished)); err != nil {
		return fmt.Errorf("volume %q: %w", v.key, err)
	}
	return nil
}

func (v *Volume) fire(e event) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.state.Fire(e)
}
