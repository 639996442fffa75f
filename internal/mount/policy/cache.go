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
	// answerCost is what an answer weighs beside its path.
	answerCost = 320
)

// A Cache remembers what a source has said, until it is told of a change. That
// is right only if nobody else changes the source. A nil Cache has nothing to forget.
type Cache struct {
	mu      sync.Mutex
	answers *simplelru.LRU[string, Answer]
	bytes   int
	changes uint64
}

// An Answer is the result of a stat.
type Answer struct {
	Attr source.Attr
	Err  error
}

// NewCache returns an empty cache that holds up to 32 MiB.
func NewCache() *Cache {
	c := new(Cache)
	c.answers, _ = simplelru.NewLRU(math.MaxInt, func(at string, _ Answer) { c.bytes -= answerCost + len(at) }) // fails only for no size
	return c
}

// Ask returns what is remembered of the attributes at a path, or else calls ask,
// which says whether its answer may be remembered.
func (c *Cache) Ask(at string, ask func() (answer Answer, keep bool)) Answer {
	c.mu.Lock()
	answer, ok := c.answers.Get(at)
	changes := c.changes
	c.mu.Unlock()
	if ok {
		return answer
	}
	answer, keep := ask()
	c.mu.Lock()
	defer c.mu.Unlock()
	if keep && c.changes == changes && !c.answers.Contains(at) {
		c.answers.Add(at, answer)
		for c.bytes += answerCost + len(at); c.bytes > cacheBytes; {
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
	if c.answers.Remove(at); named {
		folder, _ := path.Split(at)
		c.answers.Remove(folder[:max(len(folder)-1, 0)])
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
