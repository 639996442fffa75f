package culling

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
)

// A scanResult is what one pass over the cache has found.
type scanResult struct {
	store.Found
	candidates []candidate // the oldest, oldest first
	partial    bool        // there are more than these
}

// scan counts the cache, and gives the backend the count. With collect, it gathers
// the oldest objects that are younger than after.
func (c *culler) scan(ctx context.Context, collect bool, after *age) (scanResult, error) {
	counted, err := c.backend.beginCount()
	if err != nil {
		return scanResult{}, err
	}
	var mu sync.Mutex
	oldest, start := candidateTable{least: c.minCandidates}, time.Now()
	found, err := store.Walk(ctx, c.cache, "", func(dir *disk.File, in *store.FoundFolder, name string, info disk.Info) error {
		c.progress.beat()
		next := candidate{age{info.Atime, info.Ino}, in, name}
		if collect && !info.Pinned() && (after == nil || next.compare(*after) > 0) && !c.backend.isAttached(dir, name) {
			mu.Lock()
			defer mu.Unlock()
			oldest.offer(next)
		}
		return nil
	})
	if err != nil {
		return scanResult{}, err
	}
	c.scannedAt, c.scanTook = time.Now(), time.Since(start)
	c.log.Debug("scanned the cache", "objects", found.Space.Files, "bytes", found.Space.Bytes, "took", c.scanTook)
	return scanResult{found, oldest.sorted(), oldest.overflow}, counted(found.Space)
}

// isEmpty reports whether the volume called name holds folders and nothing else.
func (c *culler) isEmpty(ctx context.Context, name string) bool {
	found, err := store.Walk(ctx, c.cache, name, func(*disk.File, *store.FoundFolder, string, disk.Info) error { return unix.ENOTEMPTY })
	return err == nil && len(found.Volumes) == 1 && found.Volumes[0].Files.Load() == 0
}
