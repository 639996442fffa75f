package culling

import (
	"context"
	"log/slog"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// tick is how often free space is looked at, since nothing announces that
	// another program fills the disk. It costs a few system calls.
	tick = 2 * time.Second
	// minPause keeps a stream of wake-ups from keeping the culler busy.
	minPause = 5 * time.Millisecond
	// tableLife is how long candidates are kept for the next round.
	tableLife = 10 * time.Minute
	// vainScanRetry is when to repeat a scan that found nothing to cull, though nothing has gone out of use.
	vainScanRetry = 10 * time.Minute
	// recountShare keeps recounts of a busy cache to this share of the time.
	recountShare = 20
	// checkEvery is how many objects go between two looks at the space.
	checkEvery = 256
)

// A need is what a cache asks of its culler.
type need struct {
	culling bool
	excess  usage.Amount // about how much must go
	lags    bool         // excess may not shrink until the filesystem is synced
	recount bool         // the cache's count of its usage is in doubt, and a scan would mend it
	// released is a running sum of what has gone out of use.
	released usage.Amount
	// nothingToCull stays true after setNothingToCull, until something other than
	// a release makes another scan worthwhile.
	nothingToCull bool
}

// A backend is a cache as its culler sees it: one of ours, or the kernel's.
type backend interface {
	need() (need, error)
	// cull removes an object, or gives EBUSY if it is in use. dir is at path,
	// which is relative to cache/.
	cull(dir *disk.File, path, name string) error
	// isAttached reports whether a file is removed with another, and not by itself.
	isAttached(dir *disk.File, name string) bool
	// beginCount is called before a scan, and what it returns after.
	beginCount() (counted func(found usage.Amount) error, _ error)
	// reaped hears of what was deleted from the graveyard.
	reaped(freed usage.Amount)
	// setNothingToCull tells writers not to wait for space.
	setNothingToCull() error
}

// A culler removes the least recently used objects of one cache until its limits hold.
type culler struct {
	backend          backend
	cache, graveyard *disk.File
	log              *slog.Logger
	progress         *progress
	noCull, noReap   bool
	minCandidates    int
	resume           usage.Amount // see Options

	queue     []candidate // oldest first
	scannedAt time.Time
	scanTook  time.Duration
	// beforeVainScan is the need as it was before the last scan, if that found nothing to cull.
	beforeVainScan *need
	warned         bool
}

// run culls whenever wake or the clock gives it cause, until ctx ends or the
// disk fails.
func (c *culler) run(ctx context.Context, wake <-chan struct{}) error {
	defer c.progress.rest()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		c.progress.beat()
		err := c.round(ctx)
		if ctx.Err() != nil {
			return nil
		} else if err != nil && !disk.IsExhausted(err) && !disk.IsFull(err) {
			return err
		}
		c.progress.rest()
		tasks.Wait(ctx.Done(), minPause)
		select {
		case <-ctx.Done():
			return nil
		case <-wake:
		case <-ticker.C:
		}
	}
}

// round does all that there is to do now.
func (c *culler) round(ctx context.Context) error {
	if time.Since(c.scannedAt) > tableLife {
		c.queue = nil
	}
	n, err := c.reapAndRecount(ctx)
	if c.progress.culling.Store(n.culling); err != nil || c.noCull {
		return err
	}
	if !n.culling {
		c.beforeVainScan, c.warned = nil, false
		return nil
	}
	if !c.worthScanning(n) {
		return nil
	}
	c.beforeVainScan = nil
	return c.cull(ctx, n)
}

// reapAndRecount empties the graveyard and scans if the count is in doubt, and returns the need that is left.
func (c *culler) reapAndRecount(ctx context.Context) (need, error) {
	if !c.noReap && c.hasGraves() {
		if err := c.reap(ctx); err != nil {
			return need{}, err
		}
	}
	n, err := c.backend.need()
	if err != nil || !n.recount || time.Since(c.scannedAt) < recountShare*c.scanTook || c.noReap && c.hasGraves() {
		return n, err
	}
	if _, err := c.scan(ctx, false, nil); err != nil {
		return n, err
	}
	return c.backend.need()
}

func (c *culler) worthScanning(n need) bool {
	if c.beforeVainScan == nil || !n.nothingToCull || time.Since(c.scannedAt) > vainScanRetry {
		return true
	}
	released, resume := n.released.Minus(c.beforeVainScan.released), c.resume
	return resume.Bytes > 0 && released.Bytes >= resume.Bytes || resume.Files > 0 && released.Files >= resume.Files
}

// cull removes objects until there is no need, or none is left to remove.
func (c *culler) cull(ctx context.Context, n need) (err error) {
	var beforeScan *need
	var after *age // where the last scan left off
	freedSome, more := false, false
	for n.culling && err == nil {
		if len(c.queue) > 0 {
			var freed usage.Amount
			if freed, err = c.cullSome(ctx, n.excess); err == nil {
				freedSome = freedSome || freed.Files > 0
				n, err = c.needAfter(ctx, n, freed)
			}
			continue
		}
		if freedSome {
			after = nil
		} else if beforeScan != nil && !more {
			return c.giveUp(*beforeScan)
		}
		if after == nil {
			beforeScan = new(n)
		}
		var s scanResult
		if s, err = c.scan(ctx, true, after); err != nil {
			break
		}
		if c.queue, more = s.candidates, s.partial; more {
			after = new(s.candidates[len(s.candidates)-1].age)
		}
		freedSome = c.buryAbandoned(ctx, s.Volumes)
		n, err = c.reapAndRecount(ctx)
	}
	c.progress.culling.Store(n.culling)
	return err
}

func (c *culler) giveUp(beforeScan need) error {
	if !c.warned {
		c.log.Warn("the cache is over its limits, and all that is left in it is in use or pinned")
	}
	c.beforeVainScan, c.warned = &beforeScan, true
	return c.backend.setNothingToCull()
}

// needAfter returns the need once freed has gone. Some filesystems show free
// space only after a commit, and culling on until then would empty the cache.
func (c *culler) needAfter(ctx context.Context, before need, freed usage.Amount) (need, error) {
	n, err := c.reapAndRecount(ctx)
	if err != nil || !n.culling || !n.lags || freed.Files == 0 {
		return n, err
	}
	if left := before.excess.Minus(freed).AtLeast(usage.Amount{}); left != (usage.Amount{}) {
		n.excess = n.excess.AtMost(left)
		return n, nil
	}
	if err := c.cache.SyncFilesystem(); err != nil {
		return n, err
	}
	return c.backend.need()
}

// cullSome removes the oldest objects until goal is met, or it is time to look
// at the space again.
func (c *culler) cullSome(ctx context.Context, goal usage.Amount) (freed usage.Amount, err error) {
	for tried := 0; len(c.queue) > 0 && tried < checkEvery && err == nil; tried++ {
		if freed.Files > 0 && freed.Bytes >= goal.Bytes && freed.Files >= goal.Files {
			break
		}
		next := c.queue[0]
		if c.queue = c.queue[1:]; len(c.queue) == 0 {
			c.queue = nil
		}
		c.progress.beat()
		var gone usage.Amount
		if gone, err = c.cullOne(next); gone.Files > 0 {
			freed = freed.Plus(gone)
			if v := next.folder.Volume; v.Files.Add(-1) == 0 {
				c.buryAbandoned(ctx, []*store.FoundVolume{v})
			}
		}
	}
	c.progress.objects.Add(freed.Files)
	c.progress.bytes.Add(freed.Bytes)
	if err == nil {
		err = ctx.Err()
	}
	return freed, err
}

func (c *culler) cullOne(next candidate) (usage.Amount, error) {
	dir, err := c.cache.OpenDir(next.folder.Path)
	if err != nil {
		return usage.Amount{}, store.UnlessGone(err)
	}
	defer dir.Close()
	info, err := dir.StatName(next.name)
	if err == nil && (age{info.Atime, info.Ino}) != next.age {
		return usage.Amount{}, nil // used since the scan
	}
	if err == nil {
		err = c.backend.cull(dir, next.folder.Path, next.name)
	}
	if isUnremovable(err) {
		return usage.Amount{}, nil
	} else if err != nil {
		return usage.Amount{}, store.UnlessGone(err)
	}
	return usage.Amount{Bytes: info.Allocated, Files: 1}, nil
}

// buryAbandoned culls those volumes that hold no objects and have no owner.
func (c *culler) buryAbandoned(ctx context.Context, volumes []*store.FoundVolume) (buried bool) {
	for _, v := range volumes {
		if v.Files.Load() <= 0 && c.isEmpty(ctx, v.Name) && c.backend.cull(c.cache, "", v.Name) == nil {
			buried = true
		}
	}
	return buried
}
