package culling

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
)

const (
	// tableBytes bounds the memory of the oldest candidates: about 200,000 with names
	// of usual length, so a million objects take five scans to cull.
	tableBytes = 20 << 20
	// candidateCost is a candidate's memory beside its name.
	candidateCost = 56
)

// An age orders objects, least recently used first.
type age struct {
	stamp store.Stamp
	ino   uint64
}

// ageOf returns the age of a file. One that is dated after latest was used by a clock that has
// been set back since. It would never become the oldest, so it counts as that now.
func ageOf(info disk.Info, latest int64) age {
	if info.Atime > latest {
		info.Atime -= 1 << 62
	}
	return age{store.Stamp(info.Atime), info.Ino}
}

func (a age) compare(b age) int {
	return cmp.Or(cmp.Compare(a.stamp, b.stamp), cmp.Compare(a.ino, b.ino))
}

// A candidate is an object that may be culled.
type candidate struct {
	age
	bytes  int64
	folder *store.FoundFolder
	name   string
}

// A candidateTable keeps the oldest of the candidates that it is offered, or the newest.
type candidateTable struct {
	newest bool
	budget int // bytes of memory
	least  int // entries to keep whatever they cost

	entries  []candidate // a heap with the first to be dropped on top, until sorted
	bytes    int
	overflow bool // some were turned away
}

func (t *candidateTable) compare(a, b candidate) int {
	if t.newest {
		a, b = b, a
	}
	return a.compare(b.age)
}

func (t *candidateTable) Len() int           { return len(t.entries) }
func (t *candidateTable) Less(i, j int) bool { return t.compare(t.entries[i], t.entries[j]) > 0 }
func (t *candidateTable) Swap(i, j int)      { t.entries[i], t.entries[j] = t.entries[j], t.entries[i] }

// Push implements heap.Interface.
func (t *candidateTable) Push(x any) {
	c, _ := x.(candidate)
	t.entries = append(t.entries, c)
	t.bytes += candidateCost + len(c.name)
}

// Pop implements heap.Interface.
func (t *candidateTable) Pop() any {
	last := len(t.entries) - 1
	t.bytes -= candidateCost + len(t.entries[last].name)
	t.entries[last], t.entries = candidate{}, t.entries[:last]
	return nil
}

func (t *candidateTable) offer(c candidate) {
	if t.overflow && t.compare(c, t.entries[0]) > 0 {
		return
	}
	for heap.Push(t, c); t.bytes > t.budget && len(t.entries) > t.least; t.overflow = true {
		heap.Pop(t)
	}
}

// sorted returns the candidates, oldest or newest first.
func (t *candidateTable) sorted() []candidate {
	slices.SortFunc(t.entries, t.compare)
	return t.entries
}
