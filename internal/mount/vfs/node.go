package vfs

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

type (
	nodeAt = nametree.Node[*Node]
	link   = nametree.Link[*Node]
)

// A Node is one file, folder or other object of the source.
type Node struct {
	fs   *FS
	at   *nodeAt
	file coherence.File

	namedAt   atomic.Int64               // its ctime when the server last confirmed its name; see openNamed
	searched  atomic.Bool                // a search for it by its number has failed
	unlinked  atomic.Bool                // we have removed its only name
	wasOpened atomic.Bool                // a program has opened it for reading
	wasRead   atomic.Bool                // the kernel has read it without an open
	target    atomic.Pointer[linkTarget] // of a symlink, when it was last read

	mu       sync.Mutex
	open     *openNode     // nil unless the kernel has handles on it
	dropping chan struct{} // closed when all drops of its pages so far have ended; nil before any
}

func (fs *FS) newNode(seen source.Observation) *Node {
	n := &Node{fs: fs}
	n.file.Init(fs.files, (*host)(n), seen)
	return n
}

// ID returns the kernel's ID for the node.
func (n *Node) ID() uint64 { return n.at.ID() }

func (n *Node) isRoot() bool { return n.at.ID() == nametree.RootID }

func (n *Node) link(name string) link { return link{Dir: n.at, Name: name} }

// path returns the path that n has, or had last.
func (n *Node) path() string {
	path, _ := n.fs.tree.PathOf(n.at)
	return path
}

// KnownPath returns the path of name in the folder n, if a node has that name.
func (n *Node) KnownPath(name string) (path string, known bool) {
	if child, _, _ := n.fs.tree.Child(n.link(name)); child == nil {
		return "", false
	}
	return n.fs.tree.Path(n.link(name))
}

// timeouts returns how long the kernel may trust what it is told of n.
func (n *Node) timeouts() policy.Timeouts {
	if n.fs.Policy.Rules.Len() == 0 {
		return n.fs.Policy.Timeouts
	}
	return n.fs.Policy.For(n.path())
}

// changed notes that we have changed n.
func (n *Node) changed() {
	path, shared := "", n.fs.Contents.HasPeers() && !n.at.IsFolder()
	if n.fs.MetaCache || shared {
		path = n.path()
	}
	if shared {
		n.fs.Contents.Changing(path)
	}
	n.fs.changed(path, false)
}

// Unsure says that the kernel has not heard the answer to a request that may have changed n.
func (n *Node) Unsure() {
	if !n.at.IsFolder() {
		n.file.Unsure()
	}
	n.dropPagesSoon(0)
}

// dropPagesSoon does not block.
func (n *Node) dropPagesSoon(off int64) { n.dropRangeSoon(off, 0) }

func (n *Node) dropRangeSoon(off, size int64) {
	done := make(chan struct{})
	n.mu.Lock()
	earlier := n.dropping
	n.dropping = done
	n.mu.Unlock()
	n.fs.soon(func() { n.fs.Kernel.DropPages(n.ID(), off, size) }, func() {
		if earlier != nil {
			<-earlier
		}
		close(done)
	})
}

func (n *Node) isDropping() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.dropping != nil && !tasks.Closed(n.dropping)
}

// dropPatience bounds the wait for a drop of pages, which a hung read may hold up.
const dropPatience = time.Second

// awaitDrop keeps the kernel from learning a new size, or going on to read, while it has the old pages.
func (n *Node) awaitDrop() {
	n.mu.Lock()
	dropping := n.dropping
	n.mu.Unlock()
	if dropping != nil {
		tasks.Wait(dropping, dropPatience)
	}
}

// A host is a Node as its coherence.File sees it.
type host Node

func (h *host) Paths() (paths []string) {
	for _, name := range h.fs.tree.Names(h.at) {
		if name.Rooted {
			paths = append(paths, name.Path)
		}
	}
	return paths
}

func (h *host) Connect(ctx context.Context) error { return (*Node)(h).connect(ctx) }

func (h *host) PagesSuspect() { (*Node)(h).dropPagesSoon(0) }

func (h *host) Retire() { h.fs.tree.Retire(h.at) }

// Changed leaves most to the kernel, which drops a file's pages when it learns of a
// new size or mtime, and to the next open.
func (h *host) Changed(old, now source.Attr) {
	n := (*Node)(h)
	if n.fs.MetaCache {
		n.fs.metadata.Changed(n.path(), false)
	}
	switch {
	case old.SameVersion(now):
	case now.Type() == unix.S_IFLNK && !n.fs.Policy.CloseToOpen: // the kernel has its target
		n.dropPagesSoon(0)
	case n.fs.Policy.Inval != policy.InvalExplicit || n.handles() == 0 && !n.wasRead.Load():
	case now.Size > old.Size:
		n.dropPagesSoon(old.Size)
	default:
		n.dropPagesSoon(0)
	}
}
