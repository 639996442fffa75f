// Package cull removes the least recently used objects of a cache until its
// limits hold. One Culler serves our own caches and the kernel's.
package cull

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// Tick is how often free space is looked at, since nothing announces that
	// another program fills the disk. It costs a few system calls.
	Tick = 2 * time.Second
	// minPause keeps a stream of wake-ups from keeping the culler busy.
	minPause = 5 * time.Millisecond
	// tableLife is how long candidates are kept for the next round.
	tableLife = 10 * time.Minute
	// starvedRetry is when to scan again though nothing was reported released.
	starvedRetry = 10 * time.Minute
	// recountShare keeps recounts of a busy cache to this share of the time.
	recountShare = 20
	// checkEvery is how many objects go between two looks at the space.
	checkEvery = 256
)

// A Need is what a cache asks of its culler.
type Need struct {
	Culling bool
	// Excess is about how much must go.
	Excess usage.Amount
	// Lags says that Excess may not shrink until the filesystem is synced.
	Lags bool
	// Released is a running sum of what has gone out of use.
	Released usage.Amount
	// Starved echoes SetNothingToCull, unless something has happened that calls for another try.
	Starved bool
	// Recount asks for a scan.
	Recount bool
}

// A Backend is a cache as its culler sees it.
type Backend interface {
	Need() (Need, error)
	// Cull removes an object, or gives EBUSY if it is in use. dir is at path,
	// which is relative to cache/.
	Cull(dir *disk.File, path, name string) error
	// IsAttached reports whether a file goes with another, and not by itself.
	IsAttached(dir *disk.File, name string) bool
	// Counting is called before a scan, and what it returns after.
	Counting() (counted func(found usage.Amount) error, _ error)
	Reaped(freed usage.Amount)
	SetStarved() error
}

// Options tune a Culler.
type Options struct {
	// NoCull leaves objects alone, and NoReap the graveyard.
	NoCull, NoReap bool
	// MinTable is the least number of candidates that a scan gathers.
	MinTable int
	// Resume is what must go out of use, in either measure, before a culler that
	// found nothing to cull scans again. A measure of 0 is ignored; with both,
	// one file is enough.
	Resume usage.Amount
}

// Progress shows what a Culler does, across its runs.
type Progress struct {
	Objects, Bytes atomic.Int64 // culled
	Culling        atomic.Bool
	beat           atomic.Int64 // Unix seconds; 0 while it waits
}

// Stuck reports whether the culler has been in one system call for longer than limit.
func (p *Progress) Stuck(limit time.Duration) bool {
	beat := p.beat.Load()
	return beat != 0 && time.Since(time.Unix(beat+1, 0)) > limit
}

// A Culler keeps one cache within its limits.
type Culler struct {
	Options
	Backend          Backend
	Cache, Graveyard *disk.File
	Log              *slog.Logger
	Progress         *Progress

	queue     []candidate // oldest first
	scannedAt time.Time
	scanTook  time.Duration
	starved   *Need // as it was before the scan that found nothing
	warned    bool
}

func (c *Culler) beat() { c.Progress.beat.Store(time.Now().Unix()) }

// Run culls whenever wake or the clock gives it cause, until ctx ends or the
// disk fails.
func (c *Culler) Run(ctx context.Context, wake <-chan struct{}) error {
	defer c.Progress.beat.Store(0)
	ticker := time.NewTicker(Tick)
	defer ticker.Stop()
	for {
		c.beat()
		err := c.Round(ctx)
		if ctx.Err() != nil {
			return nil
		} else if err != nil && !disk.IsExhausted(err) && !disk.IsFull(err) {
			return err
		}
		c.Progress.beat.Store(0)
		tasks.Wait(ctx.Done(), minPause)
		select {
		case <-ctx.Done():
			return nil
		case <-wake:
		case <-ticker.C:
		}
	}
}

// Round does all that there is to do now.
func (c *Culler) Round(ctx context.Context) error {
	if time.Since(c.scannedAt) > tableLife {
		c.queue = nil
	}
	need, err := c.tidy(ctx)
	if c.Progress.Culling.Store(need.Culling); err != nil || c.NoCull {
		return err
	}
	if !need.Culling {
		c.starved, c.warned = nil, false
		return nil
	}
	if !c.worthScanning(need) {
		return nil
	}
	c.starved = nil
	return c.cull(ctx, need)
}

// tidy reaps and recounts, and returns the need that is left.
func (c *Culler) tidy(ctx context.Context) (Need, error) {
	if !c.NoReap && c.hasGraves() {
		if err := c.reap(ctx); err != nil {
			return Need{}, err
		}
	}
	need, err := c.Backend.Need()
	if err != nil || !need.Recount || time.Since(c.scannedAt) < recountShare*c.scanTook || c.NoReap && c.hasGraves() {
		return need, err
	}
	if _, err := c.survey(ctx, false, nil); err != nil {
		return need, err
	}
	return c.Backend.Need()
}

func (c *Culler) worthScanning(need Need) bool {
	if c.starved == nil || !need.Starved || time.Since(c.scannedAt) > starvedRetry {
		return true
	}
	released, resume := need.Released.Minus(c.starved.Released), c.Resume
	if resume == (usage.Amount{}) {
		resume.Files = 1
	}
	return resume.Bytes > 0 && released.Bytes >= resume.Bytes || resume.Files > 0 && released.Files >= resume.Files
}

// survey scans, and gives the backend the count.
func (c *Culler) survey(ctx context.Context, collect bool, after *age) (survey, error) {
	counted, err := c.Backend.Counting()
	if err != nil {
		return survey{}, err
	}
	start := time.Now()
	s, err := c.scan(ctx, collect, after)
	if err != nil {
		return s, err
	}
	c.scannedAt, c.scanTook = time.Now(), time.Since(start)
	c.Log.Debug("scanned the cache", "objects", s.found.Files, "bytes", s.found.Bytes, "took", c.scanTook)
	return s, counted(s.found)
}

// cull removes objects until there is no need, or none is left to remove.
func (c *Culler) cull(ctx context.Context, need Need) (err error) {
	var beforeScan *Need
	var after *age // where the last scan left off
	progress, more := false, false
	for need.Culling && err == nil {
		if len(c.queue) > 0 {
			var freed usage.Amount
			if freed, err = c.cullSome(ctx, need.Excess); err == nil {
				progress = progress || freed.Files > 0
				need, err = c.settled(ctx, need, freed)
			}
			continue
		}
		if progress {
			after = nil
		} else if beforeScan != nil && !more {
			return c.starve(*beforeScan)
		}
		if after == nil {
			beforeScan = new(need)
		}
		var s survey
		if s, err = c.survey(ctx, true, after); err != nil {
			break
		}
		if c.queue, more = s.candidates, s.partial; more {
			after = new(s.candidates[len(s.candidates)-1].age)
		}
		progress = c.buryAbandoned(ctx, s.volumes)
		need, err = c.tidy(ctx)
	}
	c.Progress.Culling.Store(need.Culling)
	return err
}

func (c *Culler) starve(beforeScan Need) error {
	if !c.warned {
		c.Log.Warn("the cache is over its limits, and all that is left in it is in use or pinned")
	}
	c.starved, c.warned = &beforeScan, true
	return c.Backend.SetStarved()
}

// settled returns the need after freed has gone. Some filesystems show free
// space only after a commit, and culling on until then would empty the cache.
func (c *Culler) settled(ctx context.Context, before Need, freed usage.Amount) (Need, error) {
	need, err := c.tidy(ctx)
	if err != nil || !need.Culling || !need.Lags || freed.Files == 0 {
		return need, err
	}
	if left := before.Excess.Minus(freed).AtLeast(usage.Amount{}); left != (usage.Amount{}) {
		need.Excess = need.Excess.AtMost(left)
		return need, nil
	}
	if err := c.Cache.SyncFilesystem(); err != nil {
		return need, err
	}
	return c.Backend.Need()
}

// cullSome removes the oldest objects until goal is met, or it is time to look
// at the space again.
func (c *Culler) cullSome(ctx context.Context, goal usage.Amount) (freed usage.Amount, err error) {
	for tried := 0; len(c.queue) > 0 && tried < checkEvery && err == nil; tried++ {
		if freed.Files > 0 && freed.Bytes >= goal.Bytes && freed.Files >= goal.Files {
			break
		}
		next := c.queue[0]
		if c.queue = c.queue[1:]; len(c.queue) == 0 {
			c.queue = nil
		}
		c.beat()
		var gone usage.Amount
		if gone, err = c.cullOne(next); gone.Files > 0 {
			freed = freed.Plus(gone)
			if v := next.folder.volume; v.files.Add(-1) == 0 {
				c.buryAbandoned(ctx, []*volume{v})
			}
		}
	}
	c.Progress.Objects.Add(freed.Files)
	c.Progress.Bytes.Add(freed.Bytes)
	if err == nil {
		err = ctx.Err()
	}
	return freed, err
}

func (c *Culler) cullOne(next candidate) (usage.Amount, error) {
	dir, err := c.Cache.OpenDir(next.folder.path)
	if err != nil {
		return usage.Amount{}, unlessGone(err)
	}
	defer dir.Close()
	info, err := dir.StatName(next.name)
	if err == nil && (age{info.Atime, info.Ino}) != next.age {
		return usage.Amount{}, nil // used since the scan
	}
	if err == nil {
		err = c.Backend.Cull(dir, next.folder.path, next.name)
	}
	if isStubborn(err) {
		return usage.Amount{}, nil
	} else if err != nil {
		return usage.Amount{}, unlessGone(err)
	}
	return usage.Amount{Bytes: info.Allocated, Files: 1}, nil
}

// buryAbandoned culls those volumes that hold no objects and have no owner.
func (c *Culler) buryAbandoned(ctx context.Context, volumes []*volume) (buried bool) {
	for _, v := range volumes {
		if v.files.Load() <= 0 && c.isEmpty(ctx, v.name) && c.Backend.Cull(c.Cache, "", v.name) == nil {
			buried = true
		}
	}
	return buried
}
