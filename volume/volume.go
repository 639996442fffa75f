package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/statemachine"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// Size limits, in bytes.
const (
	MaxKey       = 4096
	MaxCoherency = 512
)

// Errors that [errors.Is] finds in what this package returns.
var (
	// ErrState means that the volume's state does not allow the call.
	ErrState = statemachine.ErrIllegal
	// ErrBusy means that the volume has another owner. The message gives its PID.
	ErrBusy = errors.New("volume is in use")
	// ErrInvalid means that a key, a prefix or coherency data cannot be used.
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
	warnBusy  sync.Once

	folder sync.Mutex // held while the folder is opened or closed; taken before mu

	// A cookie may call its volume with its own lock held, so mu is never held
	// while calling a cookie, nor across I/O.
	mu      sync.Mutex // guards the rest
	state   statemachine.Machine[State, event]
	dir     *store.VolumeDir // nil unless the folder is open
	cookies map[string]cookie
	attempt *attempt // the last; nil before any
}

// diskPatience is how long Acquire waits for a disk that does not answer.
const diskPatience = 500 * time.Millisecond

// Acquire takes ownership of the volume called key in c, or gives [ErrBusy]. It gives
// [fs.ErrPermission] for a volume that is another user's, and to the superuser for a cache
// that another user can write.
//
// The volume's folder is opened in the background. Acquire stays to see whether another
// process has it, but not for a disk that is slow to say: after half a second it returns
// a volume in [Creating], as [AcquireAsync] does.
func Acquire(c *cache.Cache, key string, coherency []byte) (*Volume, error) {
	v, a, err := acquire(c, key, coherency)
	for a != nil {
		select {
		case <-a.refused.Next(): // the owner may be about to leave
		case <-time.After(diskPatience):
			return v, nil
		case <-a.done:
			if !isTaken(a.err) {
				return v, nil
			}
			return nil, errors.Join(a.err, v.Relinquish(false))
		}
	}
	return v, err
}

// AcquireAsync is [Acquire] with no wait at all. If another process has the volume,
// this one runs uncached, and takes the volume over when that is free.
func AcquireAsync(c *cache.Cache, key string, coherency []byte) (*Volume, error) {
	v, _, err := acquire(c, key, coherency)
	return v, err
}

// acquire returns no attempt if the cache is out of service.
func acquire(c *cache.Cache, key string, coherency []byte) (v *Volume, a *attempt, _ error) {
	if key == "" || len(key) > MaxKey || len(coherency) > MaxCoherency {
		return nil, nil, fmt.Errorf("%w: the key has %d bytes and may have 1 to %d; the coherency data has %d and may have up to %d",
			ErrInvalid, len(key), MaxKey, len(coherency), MaxCoherency)
	}
	if r := inner.Of(c).Root(); r != nil && r.Distrust() != nil {
		return nil, nil, r.Distrust()
	}
	v = &Volume{cache: c, key: key, coherency: string(coherency), state: lifecycle.New(), cookies: map[string]cookie{}}
	v.internalsRef, v.idle.limit = inner.To(internals{v}), min(store.DescriptorLimit()/8, 1024)
	inner.Of(c).AddVolume(internals{v})
	if r := v.root(); r != nil {
		_, a, _ = v.attach(r) // if the root has just gone, the next brings on another attempt
	}
	return v, a, nil
}

// Wait returns nil once the volume has its folder, and so caches. Otherwise it says why
// not: [ErrBusy], [cache.ErrOutOfService], or that the cache is full.
func (v *Volume) Wait(ctx context.Context) error {
	_, err := v.awaitDir(ctx)
	return v.named(err)
}

// isTaken reports whether err says that the volume is another process's, or another user's.
func isTaken(err error) bool { return errors.Is(err, ErrBusy) || errors.Is(err, cachedir.ErrForeign) }

// named puts the volume's key on an error.
func (v *Volume) named(err error) error {
	if err == nil || errors.Is(err, ErrBusy) {
		return err
	}
	return fmt.Errorf("volume %q: %w", v.key, err)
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

// neverBound reports whether the cache has no disk yet, and so holds nothing.
func (v *Volume) neverBound() bool { return v.cache.Dir() == "" }

// openDir returns the folder if it is open, or nil.
func (v *Volume) openDir() *store.VolumeDir {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.dir
}

// Relinquish ends the ownership. What is stored is committed, or with
// invalidate discarded. Cookies that remain stay valid, and cache nothing.
//
// If invalidate, or the invalidation of an object, could not be carried out because the
// cache is away, the error is a [cache.ErrOutOfService].
func (v *Volume) Relinquish(invalidate bool) error { return v.relinquish(ending{discard: invalidate}) }

// RelinquishAs is Relinquish(false), and gives the volume new coherency data. It is for a
// client whose own changes have moved the server on, with the cache kept in step.
//
// After an error the volume may still have the old data, and then an [Acquire] with the
// new discards its objects. Only an [ErrInvalid] leaves the volume acquired.
func (v *Volume) RelinquishAs(coherency []byte) error {
	if len(coherency) > MaxCoherency {
		return fmt.Errorf("%w: the coherency data has %d bytes and may have up to %d", ErrInvalid, len(coherency), MaxCoherency)
	}
	return v.relinquish(ending{coherency: new(string(coherency))})
}

func (v *Volume) relinquish(end ending) (err error) {
	var away error
	if end != (ending{}) || v.deletes.Pending() {
		_, away = v.insistOnDir()
		if end != (ending{}) && !errors.Is(away, cachedir.ErrOutOfService) { // which detach reports
			err = away
		}
	}
	r := v.root()
	if v.fire(evRelinquish) != nil {
		return fmt.Errorf("volume %q is relinquished already: %w", v.key, ErrState)
	}
	v.withdrawCookies()
	detached := make(chan error, 1)
	go func() {
		defer inner.Of(v.cache).RemoveVolume(internals{v})
		detached <- v.detach(nil, end)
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
	// What another owner keeps is its own affair.
	if err == nil && !end.discard && v.deletes.Pending() && !isTaken(away) && !v.neverBound() {
		err = fmt.Errorf("objects that were invalidated may still be on disk: %w", cmp.Or(away, cachedir.ErrOutOfService))
	}
	return v.named(errors.Join(err, v.fire(evRelinquished)))
}

func (v *Volume) fire(e event) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.state.Fire(e)
}
