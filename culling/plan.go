package culling

import (
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// A plan is the order in which the objects of one scan go:
//
//  1. the surplus of those that can never fit;
//  2. the least recently used, to the share that the history advises. For plain LRU, that is all;
//  3. those that were used only once. If the newest of them are to go first, that waits for those on their way;
//  4. the least recently used, as far as the cache would be too full even without its new objects;
//  5. the newest, if the need is urgent.
//
// So new objects displace each other, until the history shows that the old ones are no longer used.
type plan struct {
	latest int64        // see ageOf
	added  usage.Amount // need.added at the scan

	oversize             []largeObject
	oldest, once, spared []candidate
	advice
	moreOnce bool // the scan found more than once has

	// New objects that cannot go now.
	growing      []largeObject // large, and their owners cut them down if they must
	busy         usage.Amount  // in use, and just written
	sparedAmount usage.Amount

	freed, freedAsLRU int64 // bytes, and one for each file, which may take none
}

// A step is the place in the list above that has chosen a victim.
type step int

const (
	stepSurplus step = iota
	stepLRU
	stepOnce
	stepOldest
	stepNewest
)

// A victim is an object that is to go, or of which a part is.
type victim struct {
	candidate
	step step
	goal usage.Amount // what is wanted of it and those that follow
}

func take[T candidate | largeObject](list *[]T) T {
	first := (*list)[0]
	if *list = (*list)[1:]; len(*list) == 0 {
		*list = nil
	}
	return first
}

// next returns the next victim while n.excess is still to go, or false if there is none for now.
func (p *plan) next(n need) (victim, bool) {
	switch {
	case len(p.oversize) > 0:
		o := take(&p.oversize)
		return victim{o.candidate, stepSurplus, usage.Amount{Bytes: min(o.surplus, n.excess.Bytes)}}, true
	case len(p.oldest) > 0 && p.isTurnOfLRU(p.oldest[0]):
		return victim{take(&p.oldest), stepLRU, n.excess}, true
	case len(p.once) > 0 && !p.newestFirst:
		return victim{take(&p.once), stepOnce, n.excess}, true
	case p.needsScan():
		return victim{}, false
	}
	list, from := &p.oldest, stepOldest
	if len(p.once) > 0 {
		list, from = &p.once, stepOnce
	}
	if len(*list) > 0 {
		if goal := n.excess.Minus(p.heldBack(n, (*list)[0])).AtLeast(usage.Amount{}); goal != (usage.Amount{}) {
			return victim{take(list), from, goal}, true
		}
	}
	if len(p.spared) > 0 && n.urgent() {
		v := victim{take(&p.spared), stepNewest, n.excess}
		p.sparedAmount = p.sparedAmount.Minus(usage.Amount{Bytes: v.bytes, Files: 1})
		return v, true
	}
	return victim{}, false
}

func (p *plan) isTurnOfLRU(c candidate) bool {
	size := float64(c.bytes + 1)
	return float64(p.freedAsLRU)+size/2 <= p.lruShare*(float64(p.freed)+size)
}

// needsScan reports whether the next victims were not kept in memory.
func (p *plan) needsScan() bool { return len(p.once) == 0 && p.moreOnce && p.freed > 0 }

// wants reports whether the plan has a victim while excess is still to go.
func (p plan) wants(n need, excess usage.Amount) bool {
	n.excess = excess
	_, more := p.next(n) // of a copy
	return more && excess != usage.Amount{}
}

// coming returns what the scan could not offer, and the next one should.
func (p *plan) coming(n need) usage.Amount {
	if !n.adaptive || n.overdue {
		return usage.Amount{}
	}
	return n.unnamed.Plus(n.added.Minus(p.added)).Plus(p.busy)
}

// heldBack returns how much is to go before c, and cannot yet.
func (p *plan) heldBack(n need, c candidate) usage.Amount {
	held := p.coming(n).Plus(p.sparedAmount)
	for _, o := range p.growing {
		switch {
		case n.overdue:
		case o.stamp.Uses() != store.Often || o.stamp < c.stamp:
			held.Bytes += o.bytes
		default:
			held.Bytes += o.surplus
		}
	}
	return held
}

// note hears what v has freed.
func (p *plan) note(v victim, freed usage.Amount) {
	if p.freed += freed.Bytes + freed.Files; v.step == stepLRU {
		p.freedAsLRU += freed.Bytes + freed.Files
	}
}
