package culling

import (
	"context"
	"log/slog"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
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
	// planLife is how long a plan for plain LRU is kept for the next round.
	planLife = 10 * time.Minute
	// vainScanRetry is when to repeat a scan that found nothing to cull, though little has gone out of use.
	vainScanRetry = 10 * time.Minute
	// recountShare keeps recounts of a busy cache to this share of the time.
	recountShare = 20
	// checkEvery is how many objects go between two looks at the space.
	checkEvery = 256
	// waitLimit is how long new objects may take to become cullable. A commit comes well within it.
	waitLimit = 4 * time.Second
)

// A culler removes objects from one cache until its limits hold.
type culler struct {
	backend          backend
	blobs            *userBackend // the same, unless it is the kernel's
	cache, graveyard *disk.File
	log              *slog.Logger
	progress         *progress
	noCull, noReap   bool
	minCandidates    int
	resume           usage.Amount // see Options

	plan      *plan
	history   history
	scannedAt time.Time
	scanTook  time.Duration
	// stalled is the need as it was before the last scan, if that left more to cull than could be.
	stalled *need
	wait    *wait // nil unless new objects hold the culling up
	warned  bool
}

// A wait is a stretch of time in which old objects are spared, because new ones are about to be cullable.
type wait struct {
	since time.Time
	freed usage.Amount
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
		if c.blobs != nil {
			c.blobs.history.save(&c.history, false)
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
	n, err := c.reapAndRecount(ctx)
	if c.progress.culling.Store(n.culling); err != nil || c.noCull {
		return err
	}
	if n.adaptive || time.Since(c.scannedAt) > planLife { // the newest objects are not in it
		c.plan = nil
	}
	if n.culling && c.worthScanning(n) {
		c.stalled = nil
		n, err = c.cull(ctx, n)
		c.progress.culling.Store(n.culling)
	}
	if !n.culling {
		c.stalled, c.wait, c.warned = nil, nil, false
	}
	return err
}

// reapAndRecount empties the graveyard and scans if the count is in doubt, and returns the need that is left.
func (c *culler) reapAndRecount(ctx context.Context) (need, error) {
	if !c.noReap && c.hasGraves() {
		if err := c.reap(ctx); err != nil {
			return need{}, err
		}
	}
	n, err := c.need()
	if err != nil || !n.recount || time.Since(c.scannedAt) < recountShare*c.scanTook || c.noReap && c.hasGraves() {
		return n, err
	}
	if err := c.recount(ctx); err != nil {
		return n, err
	}
	return c.need()
}

func (c *culler) need() (need, error) {
	n, err := c.backend.need()
	if c.wait != nil && time.Since(c.wait.since) > waitLimit {
		// If as much has gone as is new now, then the new objects do come through, and others follow them.
		if n.overdue = c.wait.freed.Bytes <= n.unnamed.Bytes; !n.overdue {
			c.wait = &wait{since: time.Now()}
		}
	}
	return n, err
}

func (c *culler) worthScanning(n need) bool {
	if c.stalled == nil {
		return true
	}
	released, resume := n.released.Minus(c.stalled.released), c.resume
	if c.wait != nil && !c.stalled.overdue {
		return n.overdue || released.Files > 0 || n.added != c.stalled.added || !n.urgent()
	}
	return !n.nothingToCull || released.Files > 0 && time.Since(c.scannedAt) > vainScanRetry ||
		resume.Bytes > 0 && released.Bytes >= resume.Bytes || resume.Files > 0 && released.Files >= resume.Files
}

// cull removes objects until there is no need, or none is left to remove, and returns the need that is left.
func (c *culler) cull(ctx context.Context, n need) (_ need, err error) {
	var beforeScan *need
	var after *age // where the last scan left off
	for changed := false; n.culling && err == nil; {
		if freed, more, failure := c.cullSome(ctx, n); failure != nil {
			return n, failure
		} else if more || freed != (usage.Amount{}) {
			changed = changed || freed != usage.Amount{}
			n, err = c.needAfter(ctx, n, freed)
			continue
		}
		switch {
		case beforeScan != nil && c.isHeldBack(n):
			return c.holdBack(n, *beforeScan)
		case changed:
			after = nil
		case beforeScan != nil && after == nil:
			return n, c.giveUp(*beforeScan)
		}
		if after == nil {
			beforeScan = new(n)
		}
		var volumes []*store.FoundVolume
		if volumes, after, err = c.makePlan(ctx, n, after); err == nil {
			changed = c.buryAbandoned(ctx, volumes)
			n, err = c.reapAndRecount(ctx)
		}
	}
	return n, err
}

// isHeldBack reports whether the plan has run out only for the sake of new objects.
func (c *culler) isHeldBack(n need) bool {
	p := c.plan
	if !n.adaptive || n.overdue || p.needsScan() {
		return false
	}
	return len(p.oldest) > 0 || len(p.spared) > 0 || p.coming(n).Bytes >= n.excess.Bytes && n.excess.Bytes > 0
}

// holdBack ends a round that new objects hold up.
func (c *culler) holdBack(n, beforeScan need) (need, error) {
	if !n.urgent() {
		n.culling = false
		return n, c.blobs.endRound()
	}
	if c.stalled = &beforeScan; c.wait == nil {
		c.wait = &wait{since: time.Now()}
	}
	if len(c.plan.growing) > 0 && c.plan.coming(n).Bytes < n.excess.Bytes {
		return n, c.backend.setNothingToCull() // at which their owners cut them down
	}
	return n, nil
}

func (c *culler) giveUp(beforeScan need) error {
	if !c.warned && len(c.plan.growing) == 0 {
		c.log.Warn("the cache is over its limits, and all that is left in it is in use or pinned")
		c.warned = true
	}
	if c.stalled = &beforeScan; !beforeScan.overdue {
		c.wait = nil
	}
	return c.backend.setNothingToCull()
}

// needAfter returns the need once freed has gone. Some filesystems show free
// space only after a while, and culling on until then would empty the cache.
func (c *culler) needAfter(ctx context.Context, before need, freed usage.Amount) (need, error) {
	n, err := c.reapAndRecount(ctx)
	if err != nil || !n.culling || !n.lags {
		return n, err
	}
	if left := before.excess.Minus(freed).AtLeast(usage.Amount{}); c.plan.wants(n, left) {
		n.excess = n.excess.AtMost(left)
		return n, nil
	}
	if err := cachedir.AwaitFreed(ctx, c.cache); err != nil {
		return n, err
	}
	return c.need()
}
