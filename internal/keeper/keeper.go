// Package keeper elects the one process per cache root that culls and answers
// the control socket.
//
// The keeper holds a lock on the first byte of a file in the root, and a daemon
// on the second too. The others stay connected to the keeper's socket, so they
// cost nothing while it lives and learn at once when it dies.
package keeper

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cull"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	keeperByte = 0
	daemonByte = 1
	// yieldRequest asks a client that is the keeper to make way for a daemon.
	yieldRequest = "yield"
	// The pause between tries for the role, while there is no socket to wait on.
	firstPause = 5 * time.Millisecond
	lastPause  = time.Second
)

// ErrOtherDaemon means that another daemon has the cache.
var ErrOtherDaemon = fmt.Errorf("another daemon keeps it: %w", unix.EBUSY)

// Options say what kind of keeper to be.
type Options struct {
	cull.Options
	// Daemon takes the role from any client, and has its limits outrank theirs.
	Daemon bool
	// Delegated says that another program culls, by way of Act, and reaps.
	Delegated bool
	// Changed, if set, is called when the state has news. It must not block.
	Changed func()
}

// A Keeper is a process's candidacy for the role, and its work while it has it.
type Keeper struct {
	Progress cull.Progress

	cache *cache.Cache
	opts  Options
	stop  context.CancelFunc
	done  chan struct{}
	first chan error // the outcome of the first try

	mu      sync.Mutex    // guards the rest
	limits  *usage.Limits // set by SetLimits
	backend *backend      // set while this process is the keeper
}

// Start makes this process a candidate for as long as its cache is in service.
func Start(cache *cache.Cache, opts Options) *Keeper {
	if opts.Changed == nil {
		opts.Changed = func() {}
	}
	if opts.Delegated {
		opts.NoCull, opts.NoReap = true, true
	}
	k := &Keeper{cache: cache, opts: opts, done: make(chan struct{}), first: make(chan error, 1)}
	var ctx context.Context
	ctx, k.stop = context.WithCancel(context.Background())
	go k.run(ctx)
	return k
}

// Settled waits for the outcome of the first try. It is nil if this process has
// become the keeper, or waits its turn. Call it once.
func (k *Keeper) Settled(ctx context.Context) error {
	select {
	case err := <-k.first:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (k *Keeper) settle(err error) {
	select {
	case k.first <- err:
	default:
	}
}

// Stop gives the role up. It does not wait for a disk that has stalled.
func (k *Keeper) Stop() {
	k.stop()
	tasks.Wait(k.done, cachedir.StallLimit)
}

// Active reports whether this process is the keeper.
func (k *Keeper) Active() bool { return k.current() != nil }

func (k *Keeper) current() *backend {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.backend
}

func (k *Keeper) run(ctx context.Context) {
	defer close(k.done)
	for {
		changed := inner.Of(k.cache).RootChanged()
		if r := inner.Of(k.cache).Root(); r != nil {
			r.Tasks.Add()
			k.attend(ctx, r)
			r.Tasks.Done()
		}
		k.settle(nil)
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// attend stands for the role until r leaves service.
func (k *Keeper) attend(ctx context.Context, r *cachedir.Root) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-r.Ended():
			cancel()
		case <-ctx.Done():
		}
	}()
	for pause := firstPause; ctx.Err() == nil && r.Healthy(); pause = min(2*pause, lastPause) {
		start := time.Now()
		err := k.try(ctx, r)
		if errors.Is(err, ErrOtherDaemon) {
			k.settle(err)
		} else if ctx.Err() == nil {
			_ = r.Check(err)
		}
		if time.Since(start) > lastPause {
			pause = firstPause
		}
		tasks.Wait(ctx.Done(), pause)
	}
}

// try serves one term as the keeper, or waits out another's.
func (k *Keeper) try(ctx context.Context, r *cachedir.Root) error {
	lock, err := r.Top.Open(layout.KeeperLock, unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := r.GiveToOwner(layout.KeeperLock); err != nil {
		return err
	}
	elect := electClient
	if k.opts.Daemon {
		elect = electDaemon
	}
	won, err := elect(ctx, r, lock)
	if err != nil {
		return err
	} else if won {
		return k.serve(ctx, r)
	}
	k.settle(nil)
	if conn, err := control.Dial(r.Top, layout.KeeperSocket); err == nil {
		conn.Wait(ctx)
		_ = conn.Close()
	}
	return nil
}

// HasDaemon reports whether a daemon holds the root's lock file.
func HasDaemon(lock *disk.File) (bool, error) { return lock.ByteLocked(daemonByte) }

func electClient(_ context.Context, _ *cachedir.Root, lock *disk.File) (bool, error) {
	if daemon, err := HasDaemon(lock); daemon || err != nil {
		return false, err
	}
	return lock.TryLockByte(keeperByte)
}

func electDaemon(ctx context.Context, r *cachedir.Root, lock *disk.File) (bool, error) {
	if got, err := lock.TryLockByte(daemonByte); err != nil {
		return false, err
	} else if !got {
		return false, ErrOtherDaemon
	}
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		if got, err := lock.TryLockByte(keeperByte); got || err != nil {
			return got, err
		}
		if conn, err := control.Dial(r.Top, layout.KeeperSocket); err == nil {
			_, _ = conn.Ask(ctx, yieldRequest) // the lock tells whether it did
			_ = conn.Close()
		}
		if tasks.Wait(ctx.Done(), pause) {
			return false, ctx.Err()
		}
	}
}

// Culling reports whether this process is the keeper, and the cache needs culling.
func (k *Keeper) Culling() bool {
	b := k.current()
	return b != nil && b.culling.Load()
}

// State returns the state, and starts its released counts over.
func (k *Keeper) State() (devctl.State, error) {
	b := k.current()
	if b == nil {
		return devctl.State{}, fmt.Errorf("%w: %w", cachedir.ErrOutOfService, unix.EIO)
	}
	return b.state(true)
}
