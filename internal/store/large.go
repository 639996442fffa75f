package store

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// The keeper can take nothing from a blob that is in use. So one that is large, and still
// growing, is held in check by its owner: it is cut down from its end when the cache needs
// the room, and from then on takes only room that is free.

const (
	// minLarge is the size from which a blob is worth cutting down.
	minLarge = 2 << 20
	// largePoll is how often the owner of one looks whether another process needs room.
	largePoll = time.Second
)

// IsLarge reports whether a blob that holds so many bytes is, in a cache of some capacity.
func IsLarge(held, capacity int64) bool { return held >= max(capacity/32, minLarge) }

// Surplus returns how much of a blob goes before anything else. An object that can never
// fit has a right to half the cache, and to more only while nothing else needs that.
func Surplus(size, held, capacity int64) int64 {
	if size <= max(capacity, minLarge) {
		return 0
	}
	return max(held-capacity/2, 0)
}

// largeBlobs are a volume's open blobs that may be large and are not complete. VolumeDir.mu guards them.
type largeBlobs struct {
	blobs   map[*Blob]bool
	timer   *time.Timer // nil unless a look is due
	looking bool
}

// heldLocked leaves out the granules that are holes.
func (b *Blob) heldLocked() int64 { return min(b.granules.stored()*Granule, b.account.bytes.Load()) }

func (b *Blob) addStoring(bytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.storing += bytes
}

// mayDisplace reports whether other objects are to be culled for b to grow.
func (b *Blob) mayDisplace(capacity int64) bool {
	b.mu.Lock()
	key, may := b.location.key, !b.yielding && Surplus(b.header.size, b.heldLocked()+b.storing, capacity) == 0
	invalid := b.invalid // a store that waited for room would keep its space from those who can use it
	b.mu.Unlock()
	_, pinned := b.volume.PinnedBy(key)
	return !invalid && (may || pinned)
}

func (v *VolumeDir) noteIfLargeLocked(b *Blob) {
	b.mu.Lock()
	large := !b.readOnly && b.heldLocked() >= minLarge && b.granules.stored() < granulesIn(b.header.size)
	b.mu.Unlock()
	if !large {
		delete(v.large.blobs, b)
		return
	} else if v.large.blobs == nil {
		v.large.blobs = map[*Blob]bool{}
	}
	v.large.blobs[b] = true
	v.pollLargeLocked()
}

func (v *VolumeDir) pollLargeLocked() {
	if v.large.timer != nil || v.closed || len(v.large.blobs) == 0 {
		return
	}
	v.large.timer = time.AfterFunc(largePoll, func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.large.timer = nil
		v.giveWayLocked()
		v.pollLargeLocked()
	})
}

// giveWayLocked starts to cut large blobs down, as far as the cache needs that.
func (v *VolumeDir) giveWayLocked() {
	if v.large.looking || v.closed || len(v.large.blobs) == 0 {
		return
	}
	v.large.looking = true
	v.root.Tasks.Go(func() {
		_ = v.root.Guard(cachedir.SlowLimit, func() error { return v.root.Check(v.giveWay()) }, nil)
		v.mu.Lock()
		defer v.mu.Unlock()
		v.large.looking = false
	})
}

// An offer is what one large blob could give.
type offer struct {
	blob           *Blob
	stamp          Stamp
	surplus, bytes int64
}

func (v *VolumeDir) giveWay() error {
	space, err := v.root.Space()
	if err != nil || !space.NeedsCulling() {
		return err
	}
	offers := v.offers(space.Capacity())
	defer func() {
		for _, o := range offers {
			o.blob.Release()
		}
	}()
	// Surplus goes at once, and the rest only if the keeper finds nothing with less right to stay.
	goal := space.Excess().Bytes
	for _, surplusOnly := range []bool{true, false} {
		for _, o := range offers {
			bytes := o.surplus
			if !surplusOnly {
				bytes = o.bytes
			}
			if bytes = min(bytes, goal); bytes > 0 && (surplusOnly || space.NothingToCull) {
				if err := o.blob.changeFile(func() error { return o.blob.cutDown(bytes, !surplusOnly) }); err != nil {
					return err
				}
				goal -= bytes
			}
		}
	}
	return nil
}

// offers returns the large blobs with a reference each, those with the least right to stay first.
func (v *VolumeDir) offers(capacity int64) (offers []offer) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for b := range v.large.blobs {
		b.mu.Lock()
		held := b.heldLocked()
		o := offer{blob: b, stamp: b.recency.stamp, surplus: Surplus(b.header.size, held, capacity)}
		if !b.recency.wanted && IsLarge(held, capacity) {
			o.bytes = held - o.surplus
		}
		key := b.location.key
		b.mu.Unlock()
		if _, pinned := v.PinnedBy(key); !pinned {
			b.refs++
			offers = append(offers, o)
		}
	}
	slices.SortFunc(offers, func(a, b offer) int {
		return cmp.Or(cmp.Compare(b.stamp.Uses(), a.stamp.Uses()), cmp.Compare(a.stamp, b.stamp))
	})
	return offers
}

// cutDown frees about so many bytes at the end of b. With yield, b displaces nothing from then on.
func (b *Blob) cutDown(bytes int64, yield bool) error {
	if b.complete() || !b.Usable() { // the kernel may be reading it by itself
		return nil
	}
	file, err := b.writable()
	if err != nil {
		return err
	} else if alone, err := file.IsAlone(); !alone && err == nil { // it may have been mapped while it was complete
		return nil
	}
	b.mu.Lock()
	cut := b.dropTailLocked(bytes)
	b.cuts, b.dataRun, b.yielding = b.cuts+1, byteRange{}, b.yielding || yield
	b.mu.Unlock()
	err = errors.Join(file.Punch(cut.start, cut.end-cut.start), b.settle(usage.Amount{}, usage.Amount{}))
	b.volume.enqueue(b)
	b.volume.root.Released(0)
	return err
}
