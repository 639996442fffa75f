package cache

import (
	"fmt"
	"slices"
	"sync"
)

// A Registry matches caches with their users by tag. The zero value is ready to use.
type Registry struct {
	mu     sync.Mutex // guards caches, and the tag and refs of each; taken before Cache.mu
	caches []*Cache   // oldest first
}

// Acquire claims the cache called tag for a backend, which goes on to
// [Cache.Bind] it and ends with [Cache.Relinquish].
//
// If no cache has that tag, the first unnamed one gets it, so that clients which
// asked for any cache get this one. An empty tag matches as in [Registry.Lookup].
// If a backend has the cache already, the error is an [ErrBusy].
func (r *Registry) Acquire(tag string) (*Cache, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	c := r.match(tag)
	if c == nil {
		c = r.named("")
	}
	if c == nil {
		c = r.add(tag)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.state.Fire(evAcquire); err != nil {
		return nil, fmt.Errorf("cache %q: %w: %w", c.tag, ErrBusy, err)
	}
	if c.tag == "" {
		c.tag = tag
	}
	c.refs++
	return c, nil
}

// Open is [Registry.Acquire] and [Cache.Bind] in one. End it with [Cache.Close].
func (r *Registry) Open(tag string, cfg Config) (*Cache, error) {
	c, err := r.Acquire(tag)
	if err != nil {
		return nil, err
	}
	if err := c.Bind(cfg); err != nil {
		_ = c.Relinquish() // it was just acquired
		return nil, err
	}
	return c, nil
}

// Lookup returns the cache called tag for a client, which ends with
// [Cache.Release]. An empty tag matches an unnamed cache, or else the first
// named one. If nothing matches, the result is a new cache in [NotPresent].
func (r *Registry) Lookup(tag string) *Cache {
	r.mu.Lock()
	defer r.mu.Unlock()
	c := r.match(tag)
	if c == nil {
		c = r.add(tag)
	}
	c.refs++
	return c
}

func (r *Registry) match(tag string) *Cache {
	if c := r.named(tag); c != nil || tag != "" || len(r.caches) == 0 {
		return c
	}
	return r.caches[0]
}

func (r *Registry) named(tag string) *Cache {
	if i := slices.IndexFunc(r.caches, func(c *Cache) bool { return c.tag == tag }); i >= 0 {
		return r.caches[i]
	}
	return nil
}

func (r *Registry) add(tag string) *Cache {
	c := newCache(r, tag)
	r.caches = append(r.caches, c)
	return c
}

// Tag returns the name of the cache, or "" if it has none.
func (c *Cache) Tag() string {
	c.registry.mu.Lock()
	defer c.registry.mu.Unlock()
	return c.tag
}

// Release ends a [Registry.Lookup]. A cache that nobody holds is forgotten.
func (c *Cache) Release() {
	r := c.registry
	r.mu.Lock()
	defer r.mu.Unlock()
	if c.refs--; c.refs <= 0 {
		r.caches = slices.DeleteFunc(r.caches, func(other *Cache) bool { return other == c })
	}
}
