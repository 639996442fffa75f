// Package culling keeps a cache within its limits.
//
// One process per cache root, the keeper, removes the least recently used
// objects that are not in use, deletes what is in the graveyard, and answers the
// control socket that package devctl can dial. The daemon is the keeper while it
// runs. Otherwise one of the processes that have called [Keep] is, and another
// takes over when that one stops or dies.
//
// Readers never wait for the keeper. Without one, a cache that reaches its
// limits serves what it has and stores no more.
package culling

import (
	"context"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/keeper"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// A Keeper is this process's offer to keep one cache. It is safe for concurrent use.
type Keeper struct{ keeper *keeper.Keeper }

// Keep culls c in the background whenever no other process does, until
// [Keeper.Stop]. It follows c as that is bound, fails and recovers.
func Keep(c *cache.Cache) *Keeper {
	k := keeper.Start(c, keeper.Options{})
	ctx, cancel := context.WithTimeout(context.Background(), cachedir.StallLimit)
	defer cancel()
	_ = k.Settled(ctx) // so that the first store finds a keeper, unless the disk has stalled
	return &Keeper{k}
}

// Active reports whether this process is the keeper now.
func (k *Keeper) Active() bool { return k.keeper.Active() }

// Culled returns how many objects and bytes this process has culled.
func (k *Keeper) Culled() (objects, bytes int64) {
	return k.keeper.Progress.Objects.Load(), k.keeper.Progress.Bytes.Load()
}

// Stop hands the role on. The cache stays open.
func (k *Keeper) Stop() { k.keeper.Stop() }
