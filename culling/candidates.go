package culling

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

const (
	// tableBytes bounds the memory of the candidates: about 200,000 with names
	// of usual length, so a million objects take five scans to cull.
	tableBytes = 20 << 20
	// candidateCost is a candidate's memory beside its name.
	candidateCost = 56
)

// An age orders objects, least recently used first.
type age struct {
	atime int64
	ino   uint64
}

func (a age) compare(b age) int {
	return cmp.Or(cmp.Compare(a.atime, b.atime), cmp.Compare(a.ino, b.ino))
}

// A candidate is an object that may be culled.
type candidate struct {
	age
	folder *store.FoundFolder
	name   string
}

// A candidateTable keeps the oldest of the candidates that it is offered.
type candidateTable struct {
	entries  []candidate // a heap with the youngest on top, until sorted
	bytes    int
	least    int  // entries to keep whatever they cost
	overflow bool // some were turned away
}

func (t *candidateTable) Len() int           { return len(t.entries) }
func (t *candidateTable) Less(i, j int) bool { return t.entries[i].compare(t.entries[j].age) > 0 }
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
	if t.overflow && c.compare(t.entries[0].age) > 0 {
		return
	}
	for heap.Push(t, c); t.bytes > tableBytes && len(t.entries) > t.least; t.overflow = true {
		heap.Pop(t)
	}
}

// sorted returns the candidates, oldest first.
func (t *candidateTable) sorted() []candidate {
	slices.SortFunc(t.entries, func(a, b candidate) int { return a.compare(b.age) })
	return t.entries
}
