package cache

import (
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// internals has the methods that only this module may call; see package inner.
type internals struct{ *Cache }

type internalsRef = inner.Ref[internals]

// Root returns the root in service, or nil.
func (c internals) Root() *cachedir.Root { return c.root() }

// RootChanged returns a channel that is closed when a root next enters or leaves service.
func (c internals) RootChanged() <-chan struct{} { return c.changed.Next() }

// ProbeNow tries at once to bring a cache that has failed back into service.
func (c internals) ProbeNow() {
	c.mu.Lock()
	s := c.supervisor
	c.mu.Unlock()
	if s != nil {
		s.probeNow()
	}
}

// WithLimits returns what this process would bring to the ledger with other limits.
func (c internals) WithLimits(limits Limits) usage.Limits {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.chosen.withLimits(limits)
}

// Counters returns the counts behind Stats.
func (c internals) Counters() *cachedir.Stats { return &c.stats }

// AddVolume tells v of each root that enters or leaves service, until RemoveVolume.
func (c internals) AddVolume(v volume) { c.volumes.add(v) }

// RemoveVolume undoes AddVolume.
func (c internals) RemoveVolume(v volume) { c.volumes.remove(v) }

// SetFault lets a test fail or delay the calls to the disk, from the next Bind on.
func (c internals) SetFault(fault disk.Fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.config.Fault = fault
}

// AddKeeper counts a culling.Keeper until remove is called.
func (c internals) AddKeeper() (remove func()) {
	c.keepers.Add(1)
	return func() { c.keepers.Add(-1) }
}
