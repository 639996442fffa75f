package fscache

import (
	"errors"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/culling"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// Config says which cache and which volume to use.
type Config struct {
	Cache cache.Config
	// Volume names the server, or its part, that the objects come from.
	Volume string
	// Coherency is optional. If it differs from the last time, all that was cached is discarded.
	Coherency []byte
	// A volume has one owner at a time, so [Open] gives [volume.ErrBusy] in a second process.
	// With UncachedIfBusy that one runs uncached instead, until the volume is free.
	UncachedIfBusy bool
}

// A Client is an open cache, with a keeper for it and one volume in it.
type Client struct {
	clientRef
	cache  *cache.Cache
	keeper *culling.Keeper
	volume *volume.Volume
	table  *table
}

// Open returns a Client, to be closed. A cache disk that is full or failing is no error,
// and costs only speed.
func Open(cfg Config) (*Client, error) {
	c, err := cache.Open(cfg.Cache)
	if err != nil {
		return nil, err
	}
	keeper, acquire := culling.Keep(c), volume.Acquire
	if cfg.UncachedIfBusy {
		acquire = volume.AcquireAsync
	}
	v, err := acquire(c, cfg.Volume, cfg.Coherency)
	if err != nil {
		keeper.Stop()
		return nil, errors.Join(err, c.Close())
	}
	client := &Client{cache: c, keeper: keeper, volume: v, table: newTable(v)}
	client.clientRef = inner.To(clientInternals{client})
	return client, nil
}

// Cache returns the cache, for its usage, limits and counts.
func (c *Client) Cache() *cache.Cache { return c.cache }

// Keeper returns this process's offer to cull the cache.
func (c *Client) Keeper() *culling.Keeper { return c.keeper }

// Volume returns the volume, to see what is cached and to pin and evict. Acquire no
// cookie in it for a key that you also open here.
func (c *Client) Volume() *volume.Volume { return c.volume }

// Close commits what is stored, and closes the cache. Files that are still open stay
// valid, and read from the server.
func (c *Client) Close() error {
	err := c.volume.Relinquish(false)
	if errors.Is(err, volume.ErrState) {
		return err
	}
	c.keeper.Stop()
	return errors.Join(err, c.cache.Close())
}
