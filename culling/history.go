package culling

import (
	"cmp"
	"maps"
	"math/bits"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

const (
	// sampled is about how many of the cache's objects the history follows.
	sampled = 512
	// culledShare is how much it remembers of culled objects, as a multiple of what the cache holds.
	culledShare = 8
	// adviceShare is how much must have been stored for new advice: one in so many of the cache.
	adviceShare = 32
	// With doubtLimit uses overdue, the old objects count as dead. maxDoubt bounds how many it takes to revive them.
	doubtLimit, maxDoubt = 4, 8
	// While they do, all goes by age once one in lruGain of what is stored had been passed over.
	// That stops such returns, so the share does not end at once. It fades while about one in fadeShare of the cache is stored.
	lruGain, fadeShare = 16, 6
)

// advice is what the history says of the next round.
type advice struct {
	// lruShare is the share that is to go by age alone, since culled objects come back and old ones do not.
	lruShare float64
	// newestFirst says that most of what is stored has been here before. The work goes round a set
	// that does not fit, and an object that has stayed for a while is nearer to its turn than a new one.
	newestFirst bool
}

// A history follows a sample of objects from scan to scan, and for a while after they are culled.
// It sees which of them are used again.
//
// An object is in the sample by the hash of its name, with a chance in proportion to its size.
type history struct {
	unit    int64 // the size from which an object is always in the sample
	entries map[uint64]entry
	// doubt is how many more uses the oldest objects would have had, were they half as much in demand as the new.
	doubt   float64
	tally   tally
	advice  advice
	changed bool // since it was saved
}

// An entry is an object in the sample.
type entry struct {
	stamp  store.Stamp
	weight int64 // the bytes that it stands for
	culled bool
	origin origin // kept for as long as it grows
}

// An origin says what the history knew of an object when that was stored.
type origin uint8

const (
	unknown    origin = iota
	returned          // it had been culled
	passedOver        // in favour of an older one
	nearMiss          // and LRU would still have had it
	origins
)

// A tally is what has happened since the last advice.
type tally struct {
	stored [origins]int64 // bytes
	// oldUses counts the uses of the oldest quarter, and dueUses those that it would have had at the rate of the new objects.
	oldUses, dueUses float64
}

// from returns the bytes that were stored with origin o or a later one.
func (t tally) from(o origin) (bytes float64) {
	for _, stored := range t.stored[o:] {
		bytes += float64(stored)
	}
	return bytes
}

func keyOf(c candidate) uint64 {
	return xxhash.Sum64String(c.name) ^ bits.RotateLeft64(xxhash.Sum64String(c.folder.Volume.Name), 1)
}

// fitTo starts over if the sample does not suit a cache of so many bytes.
func (h *history) fitTo(held int64) {
	if unit := max(held/sampled, 1); unit > 2*h.unit || unit < h.unit/2 {
		*h = history{unit: unit}
	}
}

// follows reports whether the object with key and so many bytes is in the sample.
func (h *history) follows(key uint64, bytes int64) bool {
	chance, _ := bits.Mul64(key, uint64(h.unit))
	_, known := h.entries[key]
	return known || int64(chance) < bytes
}

func (h *history) noteCulled(key uint64) {
	if e, ok := h.entries[key]; ok {
		e.culled = true
		h.entries[key], h.changed = e, true
	}
}

// update takes the sample as a scan has found it.
func (h *history) update(found map[uint64]candidate) {
	before, now := rank(h.entries), make(map[uint64]entry, len(h.entries))
	for key, c := range found {
		now[key] = h.compare(before, key, c)
	}
	for key, e := range h.entries {
		if _, back := now[key]; e.culled && !back && e.stamp >= before.forgotten {
			now[key] = e
		}
	}
	if h.entries, h.changed = now, true; before.held == 0 {
		h.tally = tally{}
	} else if h.tally.from(unknown) >= float64(before.held/adviceShare) {
		h.advise(before.held)
	}
}

// compare tallies what has happened to an object since the last scan, and returns its new entry.
func (h *history) compare(before ranking, key uint64, c candidate) entry {
	was, known := h.entries[key]
	e := entry{stamp: c.stamp, weight: max(c.bytes, h.unit)}
	if was.culled {
		e.origin, was.weight = before.originOf(was), 0
	} else if e.weight > was.weight {
		e.origin = was.origin
	}
	h.tally.stored[e.origin] += max(e.weight-was.weight, 0)
	if was.culled || known && c.stamp.Uses() == store.Often && c.stamp != was.stamp {
		older, isOld := slices.BinarySearch(before.old, was.stamp)
		if isOld && !was.culled {
			h.tally.oldUses++
		}
		if before.isNew(was) {
			h.tally.dueUses += float64(older) / float64(before.news)
		}
	}
	return e
}

func (h *history) advise(held int64) {
	t, stored := h.tally, h.tally.from(unknown)
	overdue := t.dueUses - 2*t.oldUses
	h.doubt = min(max(h.doubt+overdue, 0), maxDoubt)
	share := 0.0
	if h.doubt > doubtLimit || overdue > 0 && t.from(nearMiss) > stored/3 {
		share = max(min(lruGain*t.from(passedOver)/stored, 1), (1-fadeShare*stored/float64(held))*h.advice.lruShare)
	}
	h.tally, h.advice = tally{}, advice{lruShare: share, newestFirst: t.from(returned) > stored/2}
}

// A ranking is the sample in the order of use.
type ranking struct {
	held int64         // the weight of what is not culled
	old  []store.Stamp // of its oldest quarter, in order
	news int           // how many entries are new
	// LRU would have kept all from lruEdge on. Culled objects before forgotten are too old to matter.
	lruEdge, forgotten store.Stamp
}

func rank(entries map[uint64]entry) (r ranking) {
	all := slices.SortedFunc(maps.Values(entries), func(a, b entry) int { return cmp.Compare(a.stamp, b.stamp) })
	for _, e := range all {
		if !e.culled {
			r.held, r.old = r.held+e.weight, append(r.old, e.stamp)
		}
	}
	r.old = r.old[:(len(r.old)+3)/4]
	var newer, culled int64
	for _, e := range slices.Backward(all) {
		if newer < r.held {
			r.lruEdge = e.stamp
		}
		if culled < culledShare*r.held {
			r.forgotten = e.stamp
		}
		if newer += e.weight; e.culled {
			culled += e.weight
		}
		if r.isNew(e) {
			r.news++
		}
	}
	return r
}

// isNew reports whether e has been culled, or would be, while an older object stays.
func (r ranking) isNew(e entry) bool {
	return (e.culled || e.stamp.Uses() != store.Often) && len(r.old) > 0 && e.stamp > r.old[0]
}

func (r ranking) originOf(culled entry) origin {
	switch {
	case !r.isNew(culled):
		return returned
	case culled.stamp < r.lruEdge:
		return passedOver
	}
	return nearMiss
}
