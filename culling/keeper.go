package culling

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A Keeper is this process's offer to keep one cache. It is safe for concurrent use.
type Keeper struct {
	progress
	cache   *cache.Cache
	opts    Options
	daemon  bool
	binding *Binding // if not nil, the program behind it culls and empties the graveyard

	elected    chan error // takes the outcome of the first election
	quit, done chan struct{}
	stopping   sync.Once

	mu        sync.Mutex      // guards the rest
	limits    *usage.Limits   // set by SetLimits
	overrides usage.Overrides // set through the socket since
	backend   *userBackend    // set while this process is the keeper
}

// Keep culls c in the background whenever no other process does, until
// [Keeper.Stop]. It follows c as that is bound, fails and recovers.
func Keep(c *cache.Cache) *Keeper {
	k := &Keeper{cache: c}
	ctx, cancel := context.WithTimeout(context.Background(), cachedir.StallLimit)
	defer cancel()
	_ = k.start(ctx) // it waits so that the first store finds a keeper, unless the disk has stalled
	return k
}

// KeepAsDaemon is [Keep] for a service. It takes the role from any other process, and
// the limits of c outrank theirs. If another daemon has the cache, the error is an
// EBUSY. ctx bounds only the wait for the role.
func KeepAsDaemon(ctx context.Context, c *cache.Cache, opts Options) (*Keeper, error) {
	k := &Keeper{cache: c, opts: opts, daemon: true}
	if err := k.start(ctx); err != nil {
		k.Stop()
		return nil, fmt.Errorf("cache dir %s: %w", c.Dir(), err)
	}
	return k, nil
}

// start makes this process a candidate, and waits for the first election. The result
// is nil if it has won, or waits its turn.
func (k *Keeper) start(ctx context.Context) error {
	k.elected, k.quit, k.done = make(chan error, 1), make(chan struct{}), make(chan struct{})
	go k.run()
	select {
	case err := <-k.elected:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// report gives start the outcome of an election, if it is the first.
func (k *Keeper) report(err error) {
	select {
	case k.elected <- err:
	default:
	}
}

// run follows the cache from one root to the next.
func (k *Keeper) run() {
	defer close(k.done)
	defer inner.Of(k.cache).AddKeeper()()
	for {
		changed := inner.Of(k.cache).RootChanged()
		if r := inner.Of(k.cache).Root(); r != nil {
			r.Tasks.Add()
			k.runOn(r)
			r.Tasks.Done()
		}
		k.report(nil)
		select {
		case <-changed:
		case <-k.quit:
			return
		}
	}
}

// Stop hands the role on. The cache stays open.
func (k *Keeper) Stop() {
	k.stopping.Do(func() { close(k.quit) })
	tasks.Wait(k.done, cachedir.StallLimit)
}

func (k *Keeper) tag() string { return cmp.Or(k.cache.Tag(), layout.DefaultTag) }

// Active reports whether this process is the keeper now.
func (k *Keeper) Active() bool { return k.current() != nil }

func (k *Keeper) current() *userBackend {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.backend
}

// SetLimits sets limits that outrank those of the other processes, for as long as
// this one is the keeper.
func (k *Keeper) SetLimits(limits cache.Limits) error {
	if err := limits.Validate(); err != nil {
		return err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.overrides = usage.Overrides{}
	k.limits = new(inner.Of(k.cache).WithLimits(limits))
	return k.applyLimitsLocked()
}

func (k *Keeper) applyLimitsLocked() (err error) {
	if k.backend == nil {
		return nil
	}
	r := k.backend.root
	defer r.Wake()
	if err = r.Ledger.SetOverrides(k.overrides); k.limits != nil {
		err = errors.Join(err, r.Ledger.SetLimits(*k.limits), r.Ledger.SetRank(usage.Operator))
	}
	if k.daemon {
		err = errors.Join(err, r.Ledger.SetRank(usage.Daemon))
	}
	return err
}
