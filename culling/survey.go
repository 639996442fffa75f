package culling

import (
	"slices"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// The shares of the cache, one in so many.
const (
	// windowShare is for the newest objects, which get that long to be used again.
	windowShare = 64
	// aheadShare is for what was fetched ahead of a reader, or else for one new object.
	aheadShare = 8
)

const (
	// onceBytes bounds the memory of each table of objects that were used once.
	onceBytes = tableBytes / 5
	// aheadLife is how long a reader may take to get to what was fetched ahead of it.
	aheadLife = time.Minute
	// writeLife is how long after its last write an object counts as being filled.
	writeLife = 10 * time.Second
)

// A survey gathers from one scan what a plan needs.
type survey struct {
	need           need
	oldest         candidateTable
	onceOld        candidateTable // those used once or never, from the oldest
	onceNew        candidateTable // and from the newest
	oversize, grow []largeObject
}

// A largeObject is one that matters by itself.
type largeObject struct {
	candidate
	surplus int64 // see store.Surplus
}

func newSurvey(n need, minCandidates int) *survey {
	return &survey{
		need: n, oldest: candidateTable{budget: tableBytes, least: minCandidates},
		onceOld: candidateTable{budget: onceBytes}, onceNew: candidateTable{budget: onceBytes, newest: true},
	}
}

func isBeingFilled(info disk.Info) bool {
	return time.Since(time.Unix(0, info.Mtime)).Abs() < writeLife
}

func (s *survey) add(c candidate, info disk.Info) {
	s.oldest.offer(c)
	if !s.need.ours {
		return
	}
	large := largeObject{c, store.Surplus(info.Size, c.bytes, s.need.capacity)}
	if large.surplus > 0 {
		s.oversize = append(s.oversize, large)
	}
	if !s.need.adaptive {
		return
	}
	if store.IsLarge(c.bytes, s.need.capacity) && c.bytes < info.Size && isBeingFilled(info) {
		s.grow = append(s.grow, large)
	}
	if c.stamp.Uses() != store.Often {
		s.onceOld.offer(c)
		s.onceNew.offer(c)
	}
}

// plan returns the order in which to cull a cache that holds so many bytes.
func (s *survey) plan(held int64, advised advice, inUse func(candidate) bool) *plan {
	p := &plan{latest: s.need.latest(), added: s.need.added, oversize: s.oversize, oldest: s.oldest.sorted(), advice: advice{lruShare: 1}}
	if !s.need.adaptive {
		return p
	}
	p.advice = advised
	p.growing = slices.DeleteFunc(s.grow, func(o largeObject) bool { return !inUse(o.candidate) })
	dealtWith := map[age]bool{}
	for _, o := range p.growing {
		dealtWith[o.age] = true
	}
	skip := func(c candidate) bool { return dealtWith[c.age] }
	newest := slices.DeleteFunc(s.onceNew.sorted(), skip)
	for _, c := range s.window(newest, held, advised.newestFirst) {
		p.spared, dealtWith[c.age] = append(p.spared, c), true
		p.sparedAmount = p.sparedAmount.Plus(usage.Amount{Bytes: c.bytes, Files: 1})
	}
	slices.Reverse(p.spared)
	if p.once, p.moreOnce = newest, s.onceNew.overflow; !advised.newestFirst {
		p.once, p.moreOnce = s.onceOld.sorted(), s.onceOld.overflow
	}
	p.once = slices.DeleteFunc(p.once, skip)
	return p
}

// window returns those of the newest objects that have not yet had their chance.
func (s *survey) window(newest []candidate, held int64, newestFirst bool) (window []candidate) {
	var ahead, once int64
	for _, c := range newest {
		switch {
		case c.stamp.Uses() == store.Never && s.need.now-c.stamp.Time() < int64(aheadLife):
			if ahead += c.bytes; ahead <= held/aheadShare {
				window = append(window, c)
			}
		case !newestFirst:
			if once += c.bytes; once <= held/windowShare || once == c.bytes && once <= held/aheadShare {
				window = append(window, c)
			}
		}
	}
	return window
}
