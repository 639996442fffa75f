package vfs

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/locks"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An openNode is what a node has while it is open.
type openNode struct {
	locks     locks.Table[*Handle]
	crossings crossings

	// Guarded by Node.mu.
	handles []*Handle
	dirs    []*Dir
	watch   *time.Timer // set while we look for changes that the kernel will not ask about

	backed  sync.Mutex // guards backing; taken before the file's change lock
	backing *backing   // set while handles are in passthrough
}

// A Mode says how the kernel is to use a handle.
type Mode struct {
	KeepPages bool  // the pages that it has are good
	Direct    bool  // reads and writes bypass them
	NoFlush   bool  // a close needs no request
	Backing   int32 // the file that it reads by itself, or 0
}

// A Handle is one open of a regular file.
type Handle struct {
	Mode
	node    *Node
	open    *openNode
	use     *coherence.Use
	opener  *source.Credentials
	release func() // of a descriptor that the use lacks; may be nil

	catchup  coherence.Catchup // what the kernel does before the open returns
	emptying bool              // it was opened with O_TRUNC
	writers  writerThreads
	inUse    sync.Once
	closed   atomic.Bool
	edited   atomic.Bool
}

// handles returns how many files or folders are open on n.
func (n *Node) handles() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.open == nil {
		return 0
	}
	return len(n.open.handles) + len(n.open.dirs)
}

// openers returns the credentials of those who have n open, or else ours.
func (n *Node) openers() (all []*source.Credentials) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for i := 0; n.open != nil && i < len(n.open.handles); i++ {
		if creds := n.open.handles[i].opener; !slices.ContainsFunc(all, creds.Equal) {
			all = append(all, creds)
		}
	}
	if len(all) == 0 {
		return []*source.Credentials{nil}
	}
	return all
}

// withOpen changes what is open on n.
func (n *Node) withOpen(change func(*openNode)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.open == nil {
		n.open = new(openNode)
	}
	if change(n.open); len(n.open.handles)+len(n.open.dirs) == 0 {
		if n.open.watch != nil {
			n.open.watch.Stop()
		}
		n.open = nil
	}
}

func (n *Node) attach(ctx context.Context, use *coherence.Use, release func()) *Handle {
	h := &Handle{node: n, use: use, opener: source.CallerOf(ctx).Credentials, release: release}
	n.withOpen(func(open *openNode) { h.open, open.handles = open, append(open.handles, h) })
	if use.Writes() {
		h.open.crossings.writers.Add(1)
	}
	return h
}

// start readies the kernel for h, and sets its Mode. known says that the kernel has the
// node already; if not, it takes the size from the same reply. The caller holds no path lock.
func (h *Handle) start(ctx context.Context, known bool) {
	n, fs := h.node, h.node.fs
	fs.opens.Add(1)
	if h.catchup = n.file.Catchup(); known {
		n.awaitDrop()
		h.catchup = n.catchUp(false)
	}
	h.NoFlush = !h.use.Writes() && !h.open.locks.InUse()
	if h.Backing = h.passThrough(ctx); h.Backing == 0 {
		h.Direct = fs.Policy.DirectIO
		h.KeepPages = !h.Direct && !h.catchup.DropPages
	}
	if fs.Policy.Inval == policy.InvalExplicit {
		n.watch()
	}
}

// Used notes a request through h. The open has returned by then, so the kernel has acted on its Mode.
func (h *Handle) Used() {
	h.inUse.Do(func() {
		if h.opened(); !h.KeepPages {
			h.node.file.PagesDropped(h.catchup)
		}
	})
}

// opened follows the end of the open, whether or not that has succeeded.
func (h *Handle) opened() {
	if h.emptying {
		h.node.file.Emptied()
	}
}

// Content returns the file's data, which can be read with no lock.
func (h *Handle) Content() *content.File { return h.use.Content() }

// directLag is how long a direct read short of the end goes without a look at the source.
const directLag = time.Second

// NeedsRefresh reports whether a read at off must be preceded by [Handle.Refresh]. The
// kernel asks for no attributes before a read that bypasses its pages.
func (h *Handle) NeedsRefresh(off int64) bool {
	if !h.Direct || h.node.isRecent() {
		return false
	}
	version, age := h.node.file.Version()
	return off >= version.Size || age > directLag
}

// Refresh asks the source about the file. One that is gone stays as it was.
func (h *Handle) Refresh(ctx context.Context) error {
	if err := h.node.refresh(source.As(ctx, h.opener)); !source.IsGone(err) {
		return err
	}
	return nil
}

// Next is lseek(2) with SEEK_DATA or SEEK_HOLE.
func (h *Handle) Next(ctx context.Context, off int64, whence int) (int64, error) {
	n := h.node
	if n.file.Settle(ctx); n.file.Attr().MayHaveHoles() && n.mayBeMappedForWriting() {
		n.fs.Kernel.DropPages(n.ID(), 0, 0) // which has the dirty ones written
		n.file.Settle(ctx)
	}
	return h.Content().Next(ctx, off, whence)
}

func (n *Node) mayBeMappedForWriting() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.open != nil && slices.ContainsFunc(n.open.handles, func(h *Handle) bool { return h.use.Reads() && h.use.Writes() })
}

// EndedAt notes that a read has come up short at end.
func (h *Handle) EndedAt(end int64) { h.node.file.EndedAt(end) }

// Opener returns whom the source takes the file's opener for, or nil if it is not told.
func (h *Handle) Opener() *source.Credentials { return h.opener }

// Flush is the close of one of h's descriptors by the process owner, which ends its locks.
// isOther reports whether a thread is known to be of another process than the caller.
func (h *Handle) Flush(ctx context.Context, owner uint64, isOther func(thread uint32) bool) error {
	defer h.open.locks.Drop(locks.Key{Owner: owner})
	if !h.use.Writes() || h.writers.willFlush(isOther) {
		return nil
	}
	defer h.node.changed()
	return h.send(ctx, func() error { return h.use.Flush(ctx) })
}

// Sync is fsync(2).
func (h *Handle) Sync(ctx context.Context, dataOnly bool) error {
	if !h.use.Writes() {
		return h.node.Sync(ctx, dataOnly) // any descriptor syncs the whole file
	}
	defer h.node.changed()
	return h.send(ctx, func() error { return h.use.Sync(ctx, dataOnly) })
}

// Sync is fsync(2) on a folder, or on a file that is not open for writing.
func (n *Node) Sync(ctx context.Context, dataOnly bool) error {
	if n.fs.ReadOnly {
		return nil
	}
	err := n.onFile(ctx, false, func(o source.Object) error { return o.Sync(ctx, dataOnly) })
	if source.IsGone(err) { // nothing is left to lose
		return nil
	}
	return err
}

// CloseSoon is Close, and does not wait for the source.
func (h *Handle) CloseSoon() {
	if h.closed.Store(true); h.release != nil || h.Backing != 0 || h.open.locks.InUse() || !h.use.TryClose() {
		h.node.fs.work.Go(h.Close)
		return
	}
	h.detach()
}

// Close ends the handle.
func (h *Handle) Close() {
	n := h.node
	h.closed.Store(true)
	h.endPassthrough()
	ctx := source.As(context.WithoutCancel(n.fs.running), h.opener)
	if err := h.send(ctx, func() error { return h.use.Close(ctx) }); err != nil {
		n.fs.Log.Warn("the source lost writes to a file that was closed", "path", n.path(), "cause", err)
	}
	h.open.locks.DropAll(h)
	if h.release != nil {
		h.release()
	}
	h.detach()
}

func (h *Handle) detach() {
	if h.inUse.Do(h.opened); h.use.Writes() {
		h.open.crossings.writers.Add(-1)
	}
	h.node.fetchAgainIfPostdated(h.Content().TakeEarly())
	h.node.withOpen(func(open *openNode) {
		open.handles = slices.DeleteFunc(open.handles, func(other *Handle) bool { return other == h })
	})
}
