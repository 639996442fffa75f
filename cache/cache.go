package cache

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/statemachine"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// Errors that [errors.Is] finds in what this package returns.
var (
	// ErrState means that the cache's state does not allow the call.
	ErrState = statemachine.ErrIllegal
	// ErrBusy means that another backend has acquired the tag.
	ErrBusy = errors.New("tag is in use")
	// ErrLimits means that limits are out of range or out of order.
	ErrLimits = usage.ErrLimits
	// ErrFormat means that the folder holds a newer cache, or is no cache. It is left untouched.
	ErrFormat = cachedir.ErrFormat
	// ErrUnsupported means that the filesystem lacks xattrs, O_TMPFILE or sparse files.
	ErrUnsupported = cachedir.ErrUnsupported
	// ErrOutOfService means that the cache is not [Active].
	ErrOutOfService = cachedir.ErrOutOfService
)

// A Cache is one cache root, as one process uses it.
type Cache struct {
	internalsRef
	registry *Registry
	tag      string // guarded by registry.mu, as is refs
	refs     int
	stats    cachedir.Stats

	// A new Root is opened at each Bind, and at each recovery from a failure.
	current atomic.Pointer[cachedir.Root]
	changed tasks.Signal // of current
	volumes volumeSet
	keepers atomic.Int32 // how many culling.Keepers this process has for it

	binding sync.Mutex // serialises Bind, Withdraw and Relinquish; taken first

	mu         sync.Mutex // guards the rest; never held across I/O
	state      statemachine.Machine[State, event]
	chosen     Config // as given to Bind
	config     cachedir.Config
	supervisor *supervisor // set while bound
}

func newCache(r *Registry, tag string) *Cache {
	c := &Cache{registry: r, tag: tag, state: lifecycle.New()}
	c.internalsRef = inner.To(internals{c})
	return c
}

// root returns the root in service, or nil.
func (c *Cache) root() *cachedir.Root {
	if r := c.current.Load(); r != nil && r.Healthy() {
		return r
	}
	return nil
}

// Open returns a bound cache that belongs to no shared [Registry]. End it with
// [Cache.Close].
func Open(cfg Config) (*Cache, error) { return new(Registry).Open("", cfg) }

// Close withdraws and relinquishes the cache.
func (c *Cache) Close() error { return errors.Join(c.Withdraw(), c.Relinquish()) }

// State returns the current state.
func (c *Cache) State() State {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state.State()
}

// Dir returns the absolute path of the root, or "" before [Cache.Bind].
func (c *Cache) Dir() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.config.Dir
}

// Bind puts an acquired cache in service. It creates what the root lacks, and
// checks that the filesystem can hold a cache. A disk that is only full,
// failing or stalled is no error, nor is a root that 168 other processes use: the
// cache then starts in [IOError].
func (c *Cache) Bind(cfg Config) error {
	c.binding.Lock()
	defer c.binding.Unlock()
	config, err := cfg.internal()
	if err != nil {
		return err
	}
	c.mu.Lock()
	config.Stats, config.Shed, config.Fault = &c.stats, c.volumes.shed, c.config.Fault
	config.Unculled = c.unculledWarning(config)
	err = c.state.Check(evBind)
	c.mu.Unlock()
	if err != nil {
		return err
	}
	first := c.open(config)
	var r *cachedir.Root
	if err = cachedir.ErrStalled; tasks.Wait(first.done, cachedir.StoreLimit) {
		r, err, first = first.root, first.err, nil
	}
	if err != nil && first == nil && !disk.IsFull(err) && !disk.IsExhausted(err) && !errors.Is(err, unix.EIO) && !errors.Is(err, usage.ErrCrowded) {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.Must(evBind)
	c.chosen, c.config = cfg, config
	c.serveLocked(r)
	if err != nil {
		c.failLocked(err)
	}
	c.supervisor = c.supervise(r, first)
	return nil
}

// Withdraw commits what is stored and takes the cache out of service. Its
// volumes and cookies stay valid, and cache nothing.
func (c *Cache) Withdraw() error {
	c.binding.Lock()
	defer c.binding.Unlock()
	c.mu.Lock()
	err := c.state.Fire(evWithdraw)
	s := c.supervisor
	if err == nil {
		c.supervisor = nil
	}
	c.mu.Unlock()
	if err != nil {
		return err
	}
	if err := s.stop(); err != nil {
		return fmt.Errorf("cache dir %s: %w", c.Dir(), err)
	}
	return nil
}

// Relinquish ends a [Registry.Acquire]. The cache must not be bound.
func (c *Cache) Relinquish() error {
	c.binding.Lock()
	defer c.binding.Unlock()
	c.mu.Lock()
	err := c.state.Fire(evRelinquish)
	c.mu.Unlock()
	if err == nil {
		c.Release()
	}
	return err
}

// Fail reports an I/O error that the caller has met on the cache's disk. The
// cache enters [IOError], and returns when a probe succeeds.
func (c *Cache) Fail(cause error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.state.Check(evFail); err != nil {
		return err
	}
	if r := c.root(); r != nil {
		r.Fail(cause)
	}
	c.failLocked(cause)
	return nil
}

func (c *Cache) serveLocked(r *cachedir.Root) {
	c.current.Store(r)
	if c.changed.Broadcast(); r != nil {
		for _, v := range c.volumes.list() {
			v.Resume(r)
		}
	}
}

func (c *Cache) failLocked(cause error) {
	if c.state.Fire(evFail) == nil {
		c.config.Log.Warn("cache is out of service; reads go to the source", "dir", c.config.Dir, "cause", cause)
	}
}

// Sync commits all that is stored, which otherwise happens within five seconds.
func (c *Cache) Sync() error {
	if c.root() == nil {
		return ErrOutOfService
	}
	var err error
	for _, v := range c.volumes.list() {
		err = errors.Join(err, v.Commit())
	}
	return err
}
