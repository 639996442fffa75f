package netfsread

import (
	"container/list"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	defaultBudgetSize = 64 << 20
	// reservePatience is how long a reader waits for stores to free memory. After
	// that the disk counts as too slow, and fills are dropped until one ends.
	reservePatience = time.Second
	// keptGrace is how long read-ahead that could not be stored, and has not
	// been read, is safe from other read-ahead.
	keptGrace = 5 * time.Second
)

var defaultBudget = sync.OnceValue(func() *Budget { return NewBudget(defaultBudgetSize) })

// A Budget bounds the memory that the Readers which share it hold in fetched
// bytes: under way, waiting to be stored, or kept because they could not be.
// A read that is waiting may exceed it by the granules that it needs.
type Budget struct {
	limit int
	freed tasks.Signal
	// shortRun is the streams.shortRun that a new Reader starts with.
	shortRun atomic.Int64

	mu        sync.Mutex // guards the rest, and the fetches
	used      int
	congested bool
	fetches   map[granuleID]*fetch
	kept      list.List // of *fetch that were not stored, oldest first
}

// A granuleID is one granule of one version.
type granuleID struct {
	file  version
	start int64
}

// NewBudget returns a budget of size bytes, and at least 2 MiB. Read-ahead may
// take three quarters of it, and one stream a half.
func NewBudget(size int) *Budget {
	return &Budget{limit: max(size, 2*baseFetch), fetches: map[granuleID]*fetch{}}
}

// reserveLocked reserves memory for f if that leaves use within ceiling. To make room it
// drops kept fetches: any for a waiting reader, else those that had their chance.
func (b *Budget) reserveLocked(f *fetch, ceiling int, urgent bool) bool {
	cost := buffer.Cost(int(f.end - f.start))
	for e := b.kept.Front(); e != nil && b.used+cost > ceiling; {
		old, _ := e.Value.(*fetch)
		if e = e.Next(); urgent || old.read || time.Since(old.keptAt) > keptGrace {
			b.unlistLocked(old)
		}
	}
	if b.used+cost > ceiling {
		return false
	}
	b.used += cost
	f.cost = cost
	return true
}

// reserve reports whether f is within the budget, after a short wait if need be.
func (b *Budget) reserve(ctx context.Context, f *fetch) bool {
	var timeout <-chan time.Time
	for {
		b.mu.Lock()
		reserved, congested := f.cost > 0 || f.unbudgeted || b.reserveLocked(f, b.limit, true), b.congested
		if reserved || congested {
			b.mu.Unlock()
			return reserved
		}
		freed := b.freed.Next()
		b.mu.Unlock()
		if timeout == nil {
			timeout = time.After(reservePatience)
		}
		select {
		case <-freed:
		case <-ctx.Done():
			return false
		case <-timeout:
			b.mu.Lock()
			b.congested = true
			b.mu.Unlock()
			return false
		}
	}
}

func (f *fetch) granules(yield func(granuleID) bool) {
	for start := f.start; start < f.end && yield(granuleID{f.file, start}); {
		start += min(store.Granule, f.end-start)
	}
}

func (b *Budget) listLocked(f *fetch) {
	f.listed = true
	f.refs++
	for s := range f.granules {
		b.fetches[s] = f
	}
}

func (b *Budget) unlistLocked(f *fetch) {
	if !f.listed {
		return
	}
	f.listed = false
	for s := range f.granules {
		delete(b.fetches, s)
	}
	if f.kept != nil {
		b.kept.Remove(f.kept)
		f.kept = nil
	}
	b.releaseLocked(f)
}

// keepLocked holds on to bytes that the cache did not take, so that a full
// cache costs neither read-ahead nor a fetch for each small read.
func (b *Budget) keepLocked(f *fetch) {
	f.kept, f.keptAt = b.kept.PushBack(f), time.Now()
	b.congested = false
	b.freed.Broadcast()
}

func (b *Budget) releaseLocked(f *fetch) {
	if f.refs--; f.refs > 0 {
		return
	}
	if !f.bufInUse {
		f.buf.Release()
	}
	if f.cost > 0 {
		b.used -= f.cost
		b.congested = false
		b.freed.Broadcast()
	}
}

// forget takes the fetches that match out of the table.
func (b *Budget) forget(match func(*fetch) bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, f := range b.fetches {
		if match(f) {
			b.unlistLocked(f)
		}
	}
}
