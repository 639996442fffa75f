// Package prefetch finds the order in which a program opens a folder's files.
//
// Such a program waits a few round trips for each file. Once it has shown its
// order, the files ahead of it are fetched in parallel.
package prefetch

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// minOpens is how many files must be opened in order before any is fetched ahead.
	minOpens = 3
	// maxSkip is how far past the last a file may be and still count as the next.
	maxSkip = 3
	// The files ahead are at most filesPerOpen for each that was opened in
	// order, which bounds the waste, and at most maxAhead.
	filesPerOpen = 4
	maxAhead     = 64
	// maxScans is how many folders are followed at once.
	maxScans = 16
	// maxNames bounds the memory of one.
	maxNames = 200_000
	// fetchers is how many files are fetched ahead at once.
	fetchers = 32

	// MaxAhead is the most files that are fetched ahead and not yet opened, if
	// every program keeps to its order.
	MaxAhead = maxScans * maxAhead
)

// A Folder is a folder whose files are opened.
type Folder interface {
	// Files returns the names of its regular files, in the order of a listing.
	Files(ctx context.Context) ([]string, error)
	// Prefetch readies a file for its open. Errors are left for that to meet.
	Prefetch(ctx context.Context, name string)
}

// A Prefetcher follows the opens of one mount. It is safe for concurrent use.
type Prefetcher struct {
	ctx   context.Context
	work  *tasks.Group
	slots chan struct{}

	mu    sync.Mutex
	scans []*dirScan
}

// A dirScan is the opens in one folder.
type dirScan struct {
	dir     Folder
	used    time.Time
	recent  []string // the last names opened, until the folder is listed
	listing bool
	orders  []order
}

// An order is one in which a program may go through a folder.
type order struct {
	names  []string
	index  map[string]int32
	last   int // where the last open was
	run    int // how many opens in a row have followed this order
	issued int // the names before this have been fetched ahead
}

// New returns a Prefetcher whose work runs in the group, under ctx.
func New(ctx context.Context, work *tasks.Group) *Prefetcher {
	return &Prefetcher{ctx: ctx, work: work, slots: make(chan struct{}, fetchers)}
}

// Opened notes an open of a file for reading. It does not block.
func (p *Prefetcher) Opened(dir Folder, name string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.scanLocked(dir)
	switch {
	case s.orders != nil:
		p.advanceLocked(s, name)
	case slices.Contains(s.recent, name):
	default:
		s.recent = append(s.recent[max(len(s.recent)-maxAhead, 0):], name)
		if len(s.recent) >= minOpens && !s.listing {
			s.listing = true
			p.work.Go(func() { p.list(s) })
		}
	}
}

func (p *Prefetcher) scanLocked(dir Folder) *dirScan {
	i := slices.IndexFunc(p.scans, func(s *dirScan) bool { return s.dir == dir })
	if i < 0 {
		if len(p.scans) == maxScans {
			oldest := slices.MinFunc(p.scans, func(a, b *dirScan) int { return a.used.Compare(b.used) })
			p.scans = slices.DeleteFunc(p.scans, func(s *dirScan) bool { return s == oldest })
		}
		i, p.scans = len(p.scans), append(p.scans, &dirScan{dir: dir})
	}
	p.scans[i].used = time.Now()
	return p.scans[i]
}

// list lists a scan's folder, and replays the opens that it has had.
func (p *Prefetcher) list(s *dirScan) {
	listed, err := s.dir.Files(p.ctx)
	if err != nil || len(listed) > maxNames {
		return
	}
	sorted := slices.Sorted(slices.Values(listed))
	numeric := slices.SortedStableFunc(slices.Values(sorted), func(a, b string) int { return cmp.Compare(len(a), len(b)) })
	orders := []order{}
	for _, names := range [][]string{sorted, listed, numeric} {
		if slices.ContainsFunc(orders, func(o order) bool { return slices.Equal(o.names, names) }) {
			continue
		}
		o := order{names: names, index: make(map[string]int32, len(names)), last: -maxSkip - 1}
		for i, name := range names {
			o.index[name] = int32(i)
		}
		orders = append(orders, o)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	s.orders = orders
	for _, name := range s.recent {
		p.advanceLocked(s, name)
	}
}

func (p *Prefetcher) advanceLocked(s *dirScan, name string) {
	best := &s.orders[0]
	for i := range s.orders {
		o := &s.orders[i]
		at, ok := o.index[name]
		switch step := int(at) - o.last; {
		case !ok:
			return
		case step <= 0 && step >= -maxSkip: // again, or a neighbour from another thread
		case step > 0 && step <= maxSkip:
			o.run, o.last = o.run+1, int(at)
		default:
			o.run, o.last, o.issued = 1, int(at), 0
		}
		if o.run > best.run {
			best = o
		}
	}
	if best.run < minOpens {
		return
	}
	end := min(best.last+1+min(best.run*filesPerOpen, maxAhead), len(best.names))
	for i := max(best.issued, best.last+1); i < end; i++ {
		name := best.names[i]
		p.work.Go(func() { p.fetch(s.dir, name) })
	}
	best.issued = max(best.issued, end)
}

func (p *Prefetcher) fetch(dir Folder, name string) {
	select {
	case p.slots <- struct{}{}:
		defer func() { <-p.slots }()
		dir.Prefetch(p.ctx, name)
	case <-time.After(time.Second): // the source is stuck, or the reader has got there itself
	}
}
