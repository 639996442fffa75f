package mount

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/meta"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mountpoint"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A filesystem answers the kernel's requests.
type filesystem struct {
	fuse.RawFileSystem // answers ENOSYS to what we do not implement

	source   source.Source
	writable source.Writable // nil if the mount is read-only
	locking  source.Locking  // nil if locks stay in this kernel
	shared   bool            // other users may come
	// sourceCaches says that the source may answer from a cache of its own.
	sourceCaches bool
	openless     bool // the kernel sends no opens
	filter       Filter
	metadata     *meta.Cache
	contents     *content.Table
	policy       meta.Policy
	log          *slog.Logger
	server       *fuse.Server
	running      context.Context
	work         tasks.Group // goroutines that end with running

	tree    *tree
	retries retries
	asking  chan struct{}
	// clock orders what the source says against what we do to it, so that a
	// slow answer never overwrites a newer one.
	clock         atomic.Uint64
	files         handleTable[handle]
	dirs          handleTable[dirHandle]
	passthrough   passthrough
	notifier      notifier
	folderMoves   folderMoves
	opens         atomic.Int64
	prefetcher    prefetcher
	lastEdit      atomic.Uint64 // the clock when we last changed anything
	borrowedFiles lender[handle]
	borrowedDirs  lender[dirHandle]
	lingering     atomic.Int64 // when we last unlinked a file that the source may have open
}

// A Filter says which files are stored: those that match no Exclude pattern, and
// an Include pattern if there is any.
type Filter struct{ Include, Exclude meta.Patterns }

func (fs *filesystem) stores(path string) bool {
	_, excluded := fs.filter.Exclude.Match(path)
	_, included := fs.filter.Include.Match(path)
	return !excluded && (included || fs.filter.Include.Len() == 0)
}

func (fs *filesystem) String() string { return mountpoint.Subtype }

func (fs *filesystem) Init(server *fuse.Server) { fs.server = server }

func (fs *filesystem) Forget(id, count uint64) { fs.tree.forget(id, count) }

// A handleTable numbers open files or folders, from 1.
type handleTable[T handle | dirHandle] struct {
	mu   sync.RWMutex
	open map[uint64]*T
	last uint64
}

func (t *handleTable[T]) add(h *T) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[uint64]*T{}
	}
	t.last++
	t.open[t.last] = h
	return t.last
}

func (t *handleTable[T]) get(id uint64) *T {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.open[id]
}

func (t *handleTable[T]) remove(id uint64) *T {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.open[id]
	delete(t.open, id)
	return h
}

// drain removes and returns all the handles.
func (t *handleTable[T]) drain() map[uint64]*T {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := t.open
	t.open = nil
	return all
}

// timeoutsOf returns how long the kernel may trust what it is told of f.
func (fs *filesystem) timeoutsOf(f *file) meta.Timeouts {
	if fs.policy.Rules.Len() == 0 {
		return fs.policy.Timeouts
	}
	return fs.policy.For(fs.tree.pathOf(f))
}
