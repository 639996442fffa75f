package prefetch

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// maxSubfolders is how many of a folder's are readied at once. More need an order.
const maxSubfolders = 24

// A Descent follows the threads that list a whole tree, and readies the folders that they will come to. Its
// Folders have their subfolders for names, in the order of a listing. It is safe for concurrent use.
type Descent struct {
	pool
	ordered *Prefetcher

	mu      sync.Mutex
	threads *simplelru.LRU[uint32, descender]
}

// A descender is what a thread has listed last.
type descender struct {
	id        uint64
	at        time.Time
	recursing bool
}

// A Listing is a thread's listing of a folder.
type Listing struct {
	Thread         uint32
	Folder, Parent Folder // Parent is nil for the top
	ID, ParentID   uint64
	Name           string
}

// NewDescent returns a Descent whose work runs in the group, under ctx.
func NewDescent(ctx context.Context, work *tasks.Group) *Descent {
	threads, _ := simplelru.NewLRU[uint32, descender](maxWalkers, nil) // fails only for no size
	return &Descent{pool: newPool(ctx, work), ordered: New(ctx, work), threads: threads}
}

// Listed notes a listing. It does not block.
func (d *Descent) Listed(l Listing) {
	d.mu.Lock()
	defer d.mu.Unlock()
	last, _ := d.threads.Get(l.Thread)
	soon := time.Since(last.at) < visitTime
	d.threads.Add(l.Thread, descender{l.ID, time.Now(), soon && last.recursing})
	switch {
	case !soon || l.Parent == nil:
	case last.recursing:
		d.ordered.Used(l.Parent, l.Name)
		d.work.Go(func() { d.readySome(l.Folder) })
	case last.id == l.ParentID:
		d.work.Go(func() { d.begin(l) })
	}
}

// begin takes a thread for a walker of trees if it has gone from a folder to the first of its subfolders.
func (d *Descent) begin(l Listing) {
	names, _ := l.Parent.Names(d.ctx) // it is only for speed
	if len(names) == 0 || l.Name != names[0] && l.Name != slices.Min(names) {
		return
	}
	d.mu.Lock()
	last, _ := d.threads.Get(l.Thread)
	last.recursing = true
	d.threads.Add(l.Thread, last)
	d.mu.Unlock()
	d.readySome(l.Folder)
	d.readySome(l.Parent)
}

func (d *Descent) readySome(dir Folder) {
	if names, _ := dir.Names(d.ctx); len(names) <= maxSubfolders {
		d.ready(dir, names)
	}
}
