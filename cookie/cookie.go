package cookie

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/site"
	"github.com/cachefilesd-go/cachefilesd-go/internal/statemachine"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// Size limits, in bytes.
const (
	MaxKey = layout.MaxKey
	MaxAux = layout.MaxAux
)

// Errors that [errors.Is] finds in what this package returns.
var (
	// ErrState means that the cookie's state does not allow the call: it is not
	// in use, still in use, or relinquished, or its volume is relinquished.
	ErrState = statemachine.ErrIllegal
	// ErrBusy means that the volume has another cookie with the key.
	ErrBusy = site.ErrKeyTaken
	// ErrInvalid means that a key, aux data, size or offset is out of range.
	ErrInvalid = errors.New("invalid argument")
)

type gateRef = inner.Ref[store.Gate]

// A Cookie stands for one file in a volume.
type Cookie struct {
	gateRef
	gate   store.Gate
	site   *site.Site
	tenant site.Tenant

	changing sync.Mutex // serialises the methods that change the file's version; taken first

	mu         sync.Mutex // guards the rest; never held across I/O
	state      statemachine.Machine[State, event]
	key, aux   string
	size       int64
	uses       int
	dirty      bool        // between PrepareWrite and Update
	generation uint64      // changes whenever the content may have
	blob       *store.Blob // set while Creating, Active or Idle
	// settled is closed when the look-up or invalidation under way ends. It also
	// tells that look-up from one that was given up on.
	settled chan struct{}
	retryAt time.Time // while Failed
}

// Acquire returns the cookie for the file called key, in the version that aux
// and size describe. End it with [Cookie.Relinquish].
func Acquire(v *volume.Volume, key string, aux []byte, size int64) (*Cookie, error) {
	if err := errors.Join(checkKey(key), checkVersion(aux, size)); err != nil {
		return nil, err
	}
	c := &Cookie{site: inner.Of[site.Site](v), state: lifecycle.New(), key: key, aux: string(aux), size: size}
	c.gate = store.Gate{Begin: c.begin, Created: c.created, Stats: &c.site.Service.Stats}
	c.gateRef = inner.To(&c.gate)
	c.tenant = site.Tenant{Withdraw: c.withdraw, Discard: c.discard}
	if err := c.claim(key); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Cookie) claim(key string) error {
	switch err := c.site.Claim(key, &c.tenant); {
	case errors.Is(err, site.ErrClosed):
		return fmt.Errorf("cookie %q: %w: %w", key, err, ErrState)
	case err != nil:
		return fmt.Errorf("cookie %q: %w", key, err)
	}
	return nil
}

func checkKey(key string) error {
	if key == "" || len(key) > MaxKey {
		return fmt.Errorf("%w: a cookie's key has 1 to %d bytes, not %d", ErrInvalid, MaxKey, len(key))
	}
	return nil
}

func checkVersion(aux []byte, size int64) error {
	if len(aux) > MaxAux {
		return fmt.Errorf("%w: aux data has up to %d bytes, not %d", ErrInvalid, MaxAux, len(aux))
	}
	if size < 0 {
		return fmt.Errorf("%w: size %d is negative", ErrInvalid, size)
	}
	return nil
}

// State returns the current state.
func (c *Cookie) State() State {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state.State()
}

// Size returns the size of the file.
func (c *Cookie) Size() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.size
}

// Use opens the cached data. The look-up runs in the background, so Use does
// not block. Each call needs its own [Cookie.Unuse].
func (c *Cookie) Use() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.state.State() {
	case Idle:
		c.state.Must(evReuse)
		c.site.SetIdle(&c.tenant, false)
	case LookingUp, Creating, Active, Invalidating, Failed:
	default:
		if err := c.lookUpLocked(); err != nil {
			return fmt.Errorf("use %q: %w", c.key, err)
		}
	}
	c.uses++
	return nil
}

// Unuse ends a [Cookie.Use]. A moment after the last, the data can be culled.
func (c *Cookie) Unuse() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.inUseLocked(); err != nil {
		return err
	}
	if c.uses--; c.uses > 0 || c.state.State() == Invalidating {
		return nil
	}
	if c.blob != nil {
		c.blob.Touch()
	}
	if c.state.Fire(evUnuse) == nil {
		c.site.SetIdle(&c.tenant, true)
	} else {
		c.leaveLocked(evDiscard)
	}
	return nil
}

func (c *Cookie) inUseLocked() error {
	if c.uses == 0 {
		return fmt.Errorf("cookie %q is %s and not in use: %w", c.key, c.state.State(), ErrState)
	}
	return nil
}

// leaveLocked fires an event that leads to a state without a blob.
func (c *Cookie) leaveLocked(e event) {
	if c.state.State() == Idle {
		c.site.SetIdle(&c.tenant, false)
	}
	c.state.Must(e)
	if c.blob != nil {
		c.blob.Release()
		c.blob = nil
	}
	c.settleLocked()
}

func (c *Cookie) settleLocked() {
	if c.settled != nil {
		close(c.settled)
		c.settled = nil
	}
}

// discard closes the blob of an idle cookie.
func (c *Cookie) discard() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.State() == Idle {
		c.leaveLocked(evDiscard)
	}
}

// withdraw lets go of a cache that is leaving service.
func (c *Cookie) withdraw() {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.state.State() {
	case Idle:
		c.leaveLocked(evDiscard)
	case LookingUp, Creating, Active:
		c.leaveLocked(evWithdraw)
	default:
	}
}

// Relinquish ends the cookie, which must not be in use. Its data stays in the
// cache unless retire is true, as it should be for a file that was deleted.
func (c *Cookie) Relinquish(retire bool) error {
	c.changing.Lock()
	defer c.changing.Unlock()
	c.mu.Lock()
	key := c.key
	if err := c.state.Check(evRelinquish); err != nil {
		c.mu.Unlock()
		return fmt.Errorf("relinquish %q: %w", key, err)
	}
	retire = retire || c.dirty
	c.leaveLocked(evRelinquish)
	c.mu.Unlock()
	if retire {
		c.delete(key, false)
	}
	c.site.Vacate(key)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.Must(evDrop)
	return nil
}
