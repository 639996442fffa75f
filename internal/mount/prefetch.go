package mount

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A program that opens a folder's files one after another waits a few round
// trips for each. Once it has shown the order that it goes in, the files ahead
// of it are looked up, and the small ones fetched, in parallel.
const (
	// minOpens is how many files must be opened in order before any is fetched ahead.
	minOpens = 3
	// maxSkip is how far past the last a file may be and still count as the next.
	maxSkip = 3
	// The files ahead are at most filesPerOpen for each that was opened in
	// order, which bounds the waste, and at most maxAhead.
	filesPerOpen = 4
	maxAhead     = 64
	// smallFile is the largest that is fetched whole. Larger ones have read-ahead.
	smallFile = 1 << 20
	// maxTours is how many folders are followed at once.
	maxTours = 16
	// prefetchers is how many files are fetched ahead at once.
	prefetchers = 32
)

// A tour is the opens in one folder.
type tour struct {
	dir     *file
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

type prefetcher struct {
	slots chan struct{}

	mu    sync.Mutex
	tours []*tour
	// ahead has what was seen of the files fetched ahead, for their look-ups.
	ahead map[link]observation
}

// opened notes an open of the file that has the name l. It does not block.
func (fs *filesystem) opened(l link) {
	p := &fs.prefetcher
	p.mu.Lock()
	defer p.mu.Unlock()
	t := p.tourLocked(l.dir)
	switch {
	case t.orders != nil:
		fs.advanceLocked(t, l.name)
	case slices.Contains(t.recent, l.name):
	default:
		t.recent = append(t.recent[max(len(t.recent)-maxAhead, 0):], l.name)
		if len(t.recent) >= minOpens && !t.listing {
			t.listing = true
			fs.work.Go(func() { fs.survey(t) })
		}
	}
}

func (p *prefetcher) tourLocked(dir *file) *tour {
	i := slices.IndexFunc(p.tours, func(t *tour) bool { return t.dir == dir })
	if i < 0 {
		if len(p.tours) == maxTours {
			oldest := slices.MinFunc(p.tours, func(a, b *tour) int { return a.used.Compare(b.used) })
			p.tours = slices.DeleteFunc(p.tours, func(t *tour) bool { return t == oldest })
		}
		i, p.tours = len(p.tours), append(p.tours, &tour{dir: dir})
	}
	p.tours[i].used = time.Now()
	return p.tours[i]
}

// maxToured bounds the memory of one tour.
const maxToured = 200_000

// survey lists a tour's folder, and replays the opens that it has had.
func (fs *filesystem) survey(t *tour) {
	var h dirHandle
	if fs.list(fs.running, t.dir, &h) != nil || len(h.entries) > maxToured {
		return
	}
	var listed []string
	for _, e := range h.entries {
		if e.Type == unix.S_IFREG || e.Type == 0 {
			listed = append(listed, e.Name)
		}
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
	fs.prefetcher.mu.Lock()
	defer fs.prefetcher.mu.Unlock()
	t.orders = orders
	for _, name := range t.recent {
		fs.advanceLocked(t, name)
	}
}

func (fs *filesystem) advanceLocked(t *tour, name string) {
	best := &t.orders[0]
	for i := range t.orders {
		o := &t.orders[i]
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
		l := link{dir: t.dir, name: best.names[i]}
		fs.work.Go(func() { fs.prefetch(l) })
	}
	best.issued = max(best.issued, end)
}

// prefetch looks a file up, and fetches it if it is small. Errors are left for
// the open to meet.
func (fs *filesystem) prefetch(l link) {
	p, ctx := &fs.prefetcher, fs.running
	select {
	case p.slots <- struct{}{}:
		defer func() { <-p.slots }()
	case <-time.After(time.Second): // the source is stuck, or the reader has got there itself
		return
	}
	_ = fs.withName(ctx, l, func(f *file, path string, o *observation) error {
		if o != nil {
			p.remember(l, *o)
		}
		if !f.version.IsRegular() || f.version.Size > smallFile || f.cached != "" || !fs.stores(path) ||
			f.version.Coarse() && time.Now().Before(f.version.Settles) {
			return nil
		}
		return fs.fill(ctx, f, path, 0, smallFile)
	})
}

func (p *prefetcher) remember(l link, o observation) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ahead == nil || len(p.ahead) > maxTours*maxAhead {
		p.ahead = map[link]observation{}
	}
	p.ahead[l] = o
}

// recall returns what was seen ahead at a name, once, unless we have changed
// its folder or any file since.
func (fs *filesystem) recall(l link, maxAge time.Duration) (observation, bool) {
	p := &fs.prefetcher
	p.mu.Lock()
	defer p.mu.Unlock()
	o, ok := p.ahead[l]
	delete(p.ahead, l)
	return o, ok && time.Since(o.at) < maxAge && o.stamp > fs.lastEdit.Load()
}

// withName calls fn with the file that has the name l, locked and with a route
// to it. o is what the source has said, or nil if the kernel's word was good enough.
func (fs *filesystem) withName(ctx context.Context, l link, fn func(f *file, path string, o *observation) error) error {
	r, err := fs.tree.routeIn(ctx, l.dir, l.name)
	if err != nil {
		return err
	}
	defer r.end()
	if f := fs.tree.trusted(l); f != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		return fn(f, r.path, nil)
	}
	o, err := fs.stat(ctx, r.path, source.Recent)
	if err != nil {
		return err
	}
	f := fs.enter(ctx, l, r.path, o)
	defer fs.tree.leave(f)
	defer f.mu.Unlock()
	return fn(f, r.path, &o)
}
