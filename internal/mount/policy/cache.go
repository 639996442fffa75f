package policy

import (
	"math"
	"path"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

const (
	cacheBytes = 32 << 20
	// What an answer and a listing's entry weigh beside their names.
	answerCost, entryCost = 320, 64
)

// A Cache remembers what a source has said, until it is told of a change. That
// is right only if nobody else changes the source. A nil Cache remembers nothing.
type Cache struct {
	mu      sync.Mutex
	answers *simplelru.LRU[question, Answer]
	bytes   int
	changes uint64
}

type question struct {
	path    string
	listing bool
}

// An Answer is the result of a stat or a listing.
type Answer struct {
	Attr    source.Attr
	Entries []source.Entry
	Err     error
}

func (a Answer) cost(q question) int {
	cost := answerCost + len(q.path)
	for _, e := range a.Entries {
		cost += entryCost + len(e.Name)
	}
	return cost
}

// NewCache returns an empty cache that holds up to 32 MiB.
func NewCache() *Cache {
	c := new(Cache)
	c.answers, _ = simplelru.NewLRU(math.MaxInt, func(q question, a Answer) { c.bytes -= a.cost(q) }) // fails only for no size
	return c
}

// Ask returns what is remembered of the attributes or the listing at a path, or
// else calls ask, which says whether its answer may be remembered.
func (c *Cache) Ask(at string, listing bool, ask func() (answer Answer, keep bool)) Answer {
	if c == nil {
		answer, _ := ask()
		return answer
	}
	q := question{at, listing}
	c.mu.Lock()
	answer, ok := c.answers.Get(q)
	changes := c.changes
	c.mu.Unlock()
	if ok {
		return answer
	}
	answer, keep := ask()
	c.mu.Lock()
	defer c.mu.Unlock()
	if keep && c.changes == changes && !c.answers.Contains(q) {
		kept := answer
		kept.Entries = make([]source.Entry, len(answer.Entries))
		for i, e := range answer.Entries {
			e.Attr = nil // they would go stale without the listing doing so
			kept.Entries[i] = e
		}
		c.answers.Add(q, kept)
		for c.bytes += kept.cost(q); c.bytes > cacheBytes; {
			c.answers.RemoveOldest()
		}
	}
	return answer
}

// Changed forgets the attributes at a path. With named, that path has come or
// gone, and its folder has changed too.
func (c *Cache) Changed(at string, named bool) {
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changes++
	c.answers.Remove(question{at, false})
	if named {
		folder, _ := path.Split(at)
		folder = folder[:max(len(folder)-1, 0)]
		for _, q := range []question{{at, true}, {folder, false}, {folder, true}} {
			c.answers.Remove(q)
		}
	}
}

// Clear forgets all.
func (c *Cache) Clear() {
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changes++
	c.answers.Purge()
}
