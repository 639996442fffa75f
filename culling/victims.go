package culling

import (
	"cmp"
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// A blob from minTrim bytes, and from one in trimShare of the cache, loses only what is needed of it.
const (
	minTrim   = 8 << 20
	trimShare = 8
)

// cullSome follows the plan until n.excess has gone, or it is time to look at the space again.
// It reports whether the plan may have more.
func (c *culler) cullSome(ctx context.Context, n need) (freed usage.Amount, more bool, err error) {
	goal := n.excess
	for tried := 0; c.plan != nil && tried < checkEvery && err == nil; tried++ {
		if n.excess = goal.Minus(freed).AtLeast(usage.Amount{}); n.excess == (usage.Amount{}) && freed != n.excess {
			break
		}
		var v victim
		if v, more = c.plan.next(n); !more {
			break
		}
		c.progress.beat()
		var gone usage.Amount
		gone, err = c.cullOne(n, v)
		c.plan.note(v, gone)
		if freed = freed.Plus(gone); gone.Files > 0 {
			c.history.noteCulled(keyOf(v.candidate))
			if volume := v.folder.Volume; volume.Files.Add(-1) == 0 {
				c.buryAbandoned(ctx, []*store.FoundVolume{volume})
			}
		}
	}
	if c.wait != nil {
		c.wait.freed = c.wait.freed.Plus(freed)
	}
	c.progress.objects.Add(freed.Files)
	c.progress.bytes.Add(freed.Bytes)
	return freed, more, cmp.Or(err, ctx.Err())
}

func (c *culler) cullOne(n need, v victim) (freed usage.Amount, err error) {
	dir, err := c.cache.OpenDir(v.folder.Path)
	if err != nil {
		return freed, store.UnlessGone(err)
	}
	defer dir.Close()
	info, err := dir.StatName(v.name)
	if err != nil || ageOf(info, c.plan.latest) != v.age { // it has been used since the scan
		return freed, store.UnlessGone(err)
	}
	err = store.ErrNotTrimmed
	if v.step == stepSurplus && v.goal.Bytes == 0 || c.freesNothing(n, info) {
		return freed, nil
	} else if v.step == stepSurplus || keepsAPart(n, v, info) {
		freed.Bytes, err = c.blobs.trim(dir, v.folder.Path, v.name, v.goal.Bytes)
	}
	if errors.Is(err, store.ErrNotTrimmed) {
		if err = c.backend.cull(dir, v.folder.Path, v.name); err == nil {
			freed = usage.Amount{Bytes: info.Allocated, Files: 1}
		}
	}
	if v.step == stepOnce && errors.Is(err, unix.EBUSY) && isBeingFilled(info) {
		c.plan.busy = c.plan.busy.Plus(usage.Amount{Bytes: info.Allocated, Files: 1})
	}
	if isUnremovable(err) {
		return freed, nil
	}
	return freed, store.UnlessGone(err)
}

func (c *culler) freesNothing(n need, info disk.Info) bool {
	return n.ours && !n.overCap && c.blobs.root.InLowerLayer(info)
}

func keepsAPart(n need, v victim, info disk.Info) bool {
	return n.ours && (n.adaptive || info.Size > n.capacity) && v.goal.Files == 0 &&
		info.Allocated >= max(minTrim, n.capacity/trimShare) && info.Allocated > v.goal.Bytes
}

func (c *culler) inUse(object candidate) bool {
	dir, err := c.cache.OpenDir(object.folder.Path)
	if err != nil {
		return false
	}
	defer dir.Close()
	return errors.Is(c.blobs.cullIn(dir, object.folder.Path, object.name, false), unix.EBUSY)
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
