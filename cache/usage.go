package cache

import (
	"sync"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// SetLimits changes this process's limits, with immediate effect.
func (c *Cache) SetLimits(limits Limits) error {
	if err := limits.Validate(); err != nil {
		return err
	}
	c.mu.Lock()
	own := c.chosen.withLimits(limits)
	c.config.Limits = own
	c.mu.Unlock()
	r := c.root()
	if r == nil {
		return nil // they apply when it returns
	}
	defer r.Wake()
	return r.Guard(cachedir.StallLimit, func() error { return r.Check(r.Ledger.SetLimits(own)) }, nil)
}

// Usage is the space that all processes use in a root.
type Usage struct {
	Bytes  int64  // allocated, uncommitted files and folders included
	Limits Limits // in force
}

// Usage returns the current usage.
func (c *Cache) Usage() (Usage, error) {
	r := c.root()
	if r == nil {
		return Usage{}, ErrOutOfService
	}
	var t usage.Totals
	err := r.GuardRead(func() (err error) {
		t, err = r.Ledger.Totals()
		return r.Check(err)
	}, nil)
	if err != nil {
		return Usage{}, err
	}
	return Usage{t.Used(), Limits{Watermarks(t.Limits.Blocks), Watermarks(t.Limits.Files), t.Limits.MaxSize}}, nil
}

// Stats count what this process has done with the cache.
type Stats struct {
	HitBytes     int64 // read from the cache, less what the same reader had just fetched into it
	FetchedBytes int64 // read from the server
	StoredBytes  int64 // fetched, and written to the cache
	DroppedBytes int64 // fetched but not stored: the cache was full, slow or away, or the object changed
	// Misses counts what was not found, by reason: "absent", "size", "aux",
	// "dirty", "record", "hash", "invalidated" and "unavailable".
	Misses map[string]int64
}

// Stats returns the current counts.
func (c *Cache) Stats() Stats {
	s := &c.stats
	return Stats{s.HitBytes.Load(), s.FetchedBytes.Load(), s.StoredBytes.Load(), s.DroppedBytes.Load(), s.Misses()}
}

// unculledWarning returns the function that warns, once, of a cap with no keeper. A
// process that has called culling.Keep is only between two keepers.
func (c *Cache) unculledWarning(config cachedir.Config) func() {
	warn := sync.OnceFunc(func() {
		config.Log.Warn("the cache has a cap but nobody culls it, so it will stop storing when it is full; call culling.Keep, or run the daemon",
			"dir", config.Dir)
	})
	return func() {
		if c.keepers.Load() == 0 {
			warn()
		}
	}
}
