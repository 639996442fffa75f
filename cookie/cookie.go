package cookie

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/statemachine"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// Size limits, in bytes.
const (
	MaxKey = 4096
	MaxAux = 512
)

// Errors that [errors.Is] finds in what this package returns.
var (
	// ErrState means that the cookie's state does not allow the call: it is not
	// in use, still in use, or relinquished, or its volume is relinquished.
	ErrState = statemachine.ErrIllegal
	// ErrBusy means that the volume has another cookie with the key.
	ErrBusy = errors.New("another cookie has this key")
	// ErrInvalid means that a key, aux data, size or offset is out of range.
	ErrInvalid = errors.New("invalid argument")
)

// A Cookie stands for one file in a volume.
type Cookie struct {
	internalsRef
	volume *volume.Volume

	changing sync.Mutex // serialises the methods that change the file's version; taken first

	mu         sync.Mutex // guards the rest; never held across I/O
	state      statemachine.Machine[State, event]
	key        string
	version    version
	uses       int
	generation uint64      // changes whenever the content may have
	blob       *store.Blob // set while Creating, Active or Idle
	// settled is closed when the look-up or invalidation under way ends. It also
	// tells that look-up from one that was given up on.
	settled chan struct{}
	retryAt time.Time // while Failed; while Invalidating, when readers stop waiting
}

// A version is what tells one content of a file from another.
type version struct {
	aux  string
	size int64
	// dirty says that the file has local writes, whose aux data is not known yet.
	dirty bool
}

// Acquire returns the cookie for the file called key, in the version that aux
// and size describe. End it with [Cookie.Relinquish].
func Acquire(v *volume.Volume, key string, aux []byte, size int64) (*Cookie, error) {
	if err := errors.Join(layout.CheckKey(key, ErrInvalid), checkVersion(aux, size)); err != nil {
		return nil, err
	}
	c := &Cookie{volume: v, state: lifecycle.New(), key: key, version: version{aux: string(aux), size: size}}
	c.internalsRef = inner.To(internals{c})
	if err := c.claim(key); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Cookie) claim(key string) error {
	added, err := inner.Of(c.volume).AddCookie(key, internals{c})
	if err == nil && !added {
		err = ErrBusy
	}
	if err != nil {
		return fmt.Errorf("cookie %q: %w", key, err)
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
	return c.version.size
}

// Use opens the cached data. The look-up runs in the background, so Use does
// not block. Each call needs its own [Cookie.Unuse].
func (c *Cookie) Use() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.state.State() {
	case Idle:
		c.state.Must(evReuse)
		c.blob.Use()
		inner.Of(c.volume).SetIdle(internals{c}, false)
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
		inner.Of(c.volume).SetIdle(internals{c}, true)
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
		inner.Of(c.volume).SetIdle(internals{c}, false)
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

// Relinquish ends the cookie, which must not be in use. Its data stays in the
// cache unless retire is true, as it should be for a file that was deleted. Once the
// volume is relinquished, that gives [ErrState], and ends the cookie even so.
func (c *Cookie) Relinquish(retire bool) error {
	c.changing.Lock()
	defer c.changing.Unlock()
	c.mu.Lock()
	key := c.key
	if err := c.state.Check(evRelinquish); err != nil {
		c.mu.Unlock()
		return fmt.Errorf("relinquish %q: %w", key, err)
	}
	dirty := c.version.dirty
	c.leaveLocked(evRelinquish)
	c.mu.Unlock()
	if retire || dirty {
		inner.Of(c.volume).Invalidate(key)
		c.delete(key, false)
	}
	inner.Of(c.volume).RemoveCookie(key)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.Must(evDrop)
	if err := c.volumeEnded(); retire && err != nil {
		return fmt.Errorf("retire %q: its data may still be on disk: %w", key, err)
	}
	return nil
}
