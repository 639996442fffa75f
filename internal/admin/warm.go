package admin

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"golang.org/x/sync/errgroup"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

// ErrNoFit means that files are larger than all that their cache can hold.
var ErrNoFit = errors.New("it cannot fit")

const (
	// One request warms from firstPiece to lastPiece, which is how often progress moves.
	firstPiece, lastPiece = 16 << 20, 128 << 20
	// overhead is about what a file costs beyond its bytes: the rest of its last
	// block, and a block for its xattrs.
	overhead = 6 << 10
)

// A Plan is what it takes to warm some targets.
type Plan struct {
	Total           // of the files that are not excluded
	Excluded  int64 // files
	missing   []Found
	cached    []Target // those of which anything is
	described []Target // the targets and their folders, on mounts that may go offline
	above     []Target // the folders above those targets
	// What the files take in each cache, and how much of that is pinned already.
	needs, pinned map[string]int64
	mounts        map[string]*Mount // one on each cache
}

// NewPlan surveys targets.
func NewPlan(ctx context.Context, targets []Target, failed func(error)) (*Plan, error) {
	p := &Plan{needs: map[string]int64{}, pinned: map[string]int64{}, mounts: map[string]*Mount{}}
	p.describeTargets(targets)
	return p, survey(ctx, targets, func(f Found) {
		if f.Excluded {
			p.Excluded++
			return
		}
		if p.add(f.File); f.Cached < f.Size {
			p.missing = append(p.missing, f)
		}
		if f.Cached > 0 && !f.Pinned {
			p.cached = append(p.cached, f.Target)
		}
		dir := f.Mount.Status.CacheDir
		p.mounts[dir] = f.Mount
		if p.needs[dir] += f.Size + overhead; f.Pinned && f.Cached > 0 {
			p.pinned[dir] += f.Cached + overhead
		}
	}, p.describe, failed)
}

// CheckFit returns an ErrNoFit if the files cannot all stay in their cache.
func (p *Plan) CheckFit(ctx context.Context) error {
	for dir, need := range p.needs {
		var measured Room
		if err := call(ctx, p.mounts[dir], Request{Op: OpRoom, Size: need - p.pinned[dir]}, &measured); errors.Is(err, unix.EOPNOTSUPP) { // of an older release
			if measured, err = MeasureRoom(ctx, dir, need-p.pinned[dir]); err != nil {
				return err
			}
		} else if err != nil {
			return err
		}
		if room := measured.Capacity - max(measured.Pinned-p.pinned[dir], 0); need > room {
			return fmt.Errorf("%w: the files take %s, and cache dir %s can keep %s of them; raise --max-size, free disk space or unpin something",
				ErrNoFit, units.FormatSize(need), dir, units.FormatSize(room))
		}
	}
	return nil
}

// Warm fetches what is missing, and tells progress of the bytes. failed hears of
// each file that is not cached whole in the end, and is not called concurrently.
func (p *Plan) Warm(ctx context.Context, progress func(bytes int64), failed func(error)) error {
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(workers)
	for _, t := range p.cached { // first, or the rest could push them out
		group.Go(func() error {
			_, _ = t.ask(ctx, Request{Op: OpWarm, Size: 1}) // at worst it keeps its place
			return nil
		})
	}
	_ = group.Wait()
	var mounts []Target
	var retries atomic.Int64
	for _, f := range p.missing {
		if len(mounts) == 0 || mounts[len(mounts)-1].Mount != f.Mount {
			mounts = append(mounts, f.Target)
		}
		group.Go(func() error {
			if err := f.warm(ctx, progress, &retries); err != nil && ctx.Err() == nil {
				mu.Lock()
				defer mu.Unlock()
				failed(err)
			}
			return nil
		})
	}
	_ = group.Wait() // failures are reported as they come
	if mounts = append(mounts, p.keep(ctx, failed)...); ctx.Err() != nil {
		return ctx.Err()
	}
	return Apply(ctx, OpSync, mounts)
}

// A cache may be full only of what is about to be let go. So a piece that it has not taken is tried again, maxRetries times in a whole plan.
const maxRetries, retryPause = 2, time.Second

func (f Found) warm(ctx context.Context, progress func(int64), retries *atomic.Int64) error {
	for off, piece := int64(0), int64(firstPiece); off < f.Size; off, piece = off+piece, min(2*piece, lastPiece) {
		req := Request{Op: OpWarm, Off: off, Size: piece}
		now, err := f.ask(ctx, req)
		for err == nil && now.Cached < min(off+piece, now.Size) && retries.Add(1) <= maxRetries && !tasks.Wait(ctx.Done(), retryPause) {
			now, err = f.ask(ctx, req)
		}
		if err != nil {
			return err
		}
		progress(max(now.Cached-f.Cached, 0))
		if f.File = now; now.Cached < min(off+piece, now.Size) {
			return fmt.Errorf("%s: the cache did not take all of it; it is full or failing, or the file is changing", f.Path)
		} else if now.Cached == now.Size {
			break
		}
	}
	return nil
}
