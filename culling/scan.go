package culling

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
)

// recount scans the cache only to give the backend the count.
func (c *culler) recount(ctx context.Context) error {
	_, err := c.scan(ctx, false, func(*disk.File, *store.FoundFolder, string, disk.Info) error { return nil })
	return err
}

// scan counts the cache, gives the backend the count, and shows each file to visit.
func (c *culler) scan(ctx context.Context, forVictims bool, visit store.Visitor) (store.Found, error) {
	counted, err := c.backend.beginCount(forVictims)
	if err != nil {
		return store.Found{}, err
	}
	start := time.Now()
	found, err := store.Walk(ctx, c.cache, "", func(dir *disk.File, in *store.FoundFolder, name string, info disk.Info) error {
		c.progress.beat()
		return visit(dir, in, name, info)
	})
	if err != nil {
		return found, err
	}
	c.scannedAt, c.scanTook = time.Now(), time.Since(start)
	c.log.Debug("scanned the cache", "objects", found.Space.Files, "bytes", found.Space.Bytes, "took", c.scanTook)
	return found, counted(found.Space)
}

// makePlan scans the cache for victims that are younger than after. If it had no memory
// for them all, it returns the age at which it left off.
func (c *culler) makePlan(ctx context.Context, n need, after *age) (volumes []*store.FoundVolume, leftOff *age, _ error) {
	var mu sync.Mutex
	s, sample := newSurvey(n, c.minCandidates), map[uint64]candidate{}
	c.plan = nil
	if n.adaptive {
		c.history.fitTo(n.used)
	}
	found, err := c.scan(ctx, true, func(dir *disk.File, in *store.FoundFolder, name string, info disk.Info) error {
		if c.backend.isAttached(dir, name) || n.ours && in.Volume.Pins.CoverBlob(dir, name) || c.freesNothing(n, info) {
			return nil
		}
		next := candidate{ageOf(info, n.latest()), info.Allocated, in, name}
		key := keyOf(next)
		followed := n.adaptive && c.history.follows(key, next.bytes)
		mu.Lock()
		defer mu.Unlock()
		if followed {
			sample[key] = next
		}
		if after == nil || next.compare(*after) > 0 {
			s.add(next, info)
		}
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	if n.adaptive {
		c.history.update(sample)
	}
	if c.plan = s.plan(found.Space.Bytes, c.history.advice, c.inUse); s.oldest.overflow {
		leftOff = new(c.plan.oldest[len(c.plan.oldest)-1].age)
	}
	return found.Volumes, leftOff, nil
}

// isEmpty reports whether the volume called name holds folders and nothing else.
func (c *culler) isEmpty(ctx context.Context, name string) bool {
	found, err := store.Walk(ctx, c.cache, name, func(*disk.File, *store.FoundFolder, string, disk.Info) error { return unix.ENOTEMPTY })
	return err == nil && len(found.Volumes) == 1 && found.Volumes[0].Files.Load() == 0
}
