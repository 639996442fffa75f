// Package prefetch gets ahead of a program that goes through a folder.
//
// Such a program waits a few round trips for each file. Once it has shown what it
// is after, the files ahead of it are readied in parallel: by a [Prefetcher] if it
// keeps to an order, and by a [Statahead] if it wants much of a small folder. A [Descent]
// lists folders ahead of one that walks a tree.
package prefetch

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// The files ahead are at most filesPerUse for each that was used in
	// order, which bounds the waste, and at most maxAhead.
	filesPerUse = 4
	maxAhead    = 64
	// maxScans is how many folders are followed at once.
	maxScans = 16
	// maxNames bounds the memory of one.
	maxNames = 200_000
	// scanLife is how long one lasts without a use.
	scanLife = 30 * time.Second
	// workers is how many files are readied at once.
	workers = 32

	// MaxAhead is the most files that are readied and not yet used, if
	// every program keeps to its order.
	MaxAhead = maxScans * maxAhead
)

// A Folder is a folder whose files are used. Two are equal if they are the same.
type Folder interface {
	// Names lists the names that can be readied.
	Names(ctx context.Context) ([]string, error)
	// Ready readies a file for its use. Errors are left for that to meet.
	Ready(ctx context.Context, name string)
}

// A pool runs work in the background, a bounded amount at a time.
type pool struct {
	ctx   context.Context
	work  *tasks.Group
	slots chan struct{}
}

func newPool(ctx context.Context, work *tasks.Group) pool {
	return pool{ctx, work, make(chan struct{}, workers)}
}

// ready readies names in their order. It does not block.
func (p pool) ready(dir Folder, names []string) {
	p.each(names, func(name string) { dir.Ready(p.ctx, name) })
}

func (p pool) each(names []string, work func(name string)) {
	if len(names) == 0 {
		return
	}
	p.work.Go(func() {
		for _, name := range names {
			select {
			case p.slots <- struct{}{}:
				p.work.Go(func() {
					defer func() { <-p.slots }()
					work(name)
				})
			case <-time.After(time.Second): // the source is stuck, or the program has got there itself
				return
			}
		}
	})
}

// A Prefetcher follows one kind of use on a mount. It is safe for concurrent use.
type Prefetcher struct {
	pool

	mu    sync.Mutex
	scans *simplelru.LRU[Folder, *scan]
}

// A scan is the uses in one folder.
type scan struct {
	used    time.Time
	recent  []string // the last names used, until the folder is listed
	listing bool
	orders  []*order
	issued  map[string]bool // readied, and not used since
}

// New returns a Prefetcher whose work runs in the group, under ctx.
func New(ctx context.Context, work *tasks.Group) *Prefetcher {
	scans, _ := simplelru.NewLRU[Folder, *scan](maxScans, nil) // fails only for no size
	return &Prefetcher{pool: newPool(ctx, work), scans: scans}
}

// Used notes a use of a file. It does not block.
func (p *Prefetcher) Used(dir Folder, name string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s, ok := p.scans.Get(dir)
	if !ok || time.Since(s.used) > scanLife {
		s = &scan{issued: map[string]bool{}}
		p.scans.Add(dir, s)
	}
	switch s.used = time.Now(); {
	case s.orders != nil:
		p.ready(dir, s.advance(name))
	case slices.Contains(s.recent, name):
	default:
		s.recent = append(s.recent[max(len(s.recent)-remembered, 0):], name)
		if !s.listing && looksOrdered(s.recent) {
			s.listing = true
			p.work.Go(func() { p.list(dir, s) })
		}
	}
}

// list lists a scan's folder, and replays the uses that it has had.
func (p *Prefetcher) list(dir Folder, s *scan) {
	names, err := dir.Names(p.ctx)
	if err != nil || len(names) > maxNames {
		return
	}
	orders := ordersOf(names)
	p.mu.Lock()
	defer p.mu.Unlock()
	last := len(s.recent) - 1
	for _, name := range s.recent[:last] {
		for _, o := range orders {
			o.follow(name)
		}
	}
	s.orders = orders
	p.ready(dir, s.advance(s.recent[last]))
}

// advance enters a use, and returns the names to ready.
func (s *scan) advance(name string) []string {
	delete(s.issued, name)
	var best pattern
	for _, o := range s.orders {
		if p := o.follow(name); p.length > best.length || p.length == best.length && p.step*p.step <= best.step*best.step {
			best = p
		}
	}
	names := slices.DeleteFunc(best.next(min(best.length*filesPerUse, maxAhead)), func(name string) bool { return s.issued[name] })
	for _, name := range names {
		s.issued[name] = true
	}
	return names
}
