// Package nametree keeps the names that the kernel knows, and which file has each.
//
// A [Node] is one file and one kernel inode, however many names it has. The tree
// asks nothing of the source or the kernel; its user tells it what was seen. It
// answers four questions:
//
//   - By which paths can a file be reached? A [PathLock] keeps this mount's own
//     renames off them meanwhile.
//   - May the kernel have reached a file by a name that is no longer its own? See
//     [Tree.Admits].
//   - Which inode number does a file show, if the source has none that lasts?
//   - Where does a listing resume? See [Listing].
//
// All methods of a Tree are safe for concurrent use. Only those that take a context,
// or that ask for the caller to hold no path lock, wait.
package nametree

import (
	"hash/maphash"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// RootID is the kernel's ID for the top folder.
const RootID = 1

// A Node is a file, a folder or any other object of the source.
type Node[T any] struct {
	Value T

	// These never change.
	id, number uint64
	folder     bool
	// numbered says that the number may be ours, and byName that its default goes by the name.
	numbered, byName bool

	// Guarded by Tree.mu.
	moving    bool      // one of its names is being changed; path locks wait
	pathLocks int32     // how many path locks lead through it
	keeps     int32     // how many others need it in the tree
	used      uint32    // the round of Tree.Rest in which it was last asked for
	lookups   uint64    // how often the kernel has been given it, less what it has forgotten
	names     []name[T] // the last to be confirmed first
	last      Link[T]   // the name that it lost last, while it has none
	children  map[string]*Node[T]
	sleepers  map[uint64]uint64 // the IDs of its other children, by a hash of the name
	key       uint64            // in Tree.byKey, or 0
	stale     *staleName
}

// ID returns the kernel's ID for the node. No other node ever has it.
func (n *Node[T]) ID() uint64 { return n.id }

// Number returns the node's st_ino.
func (n *Node[T]) Number() uint64 { return n.number }

// IsFolder reports whether the node is a folder.
func (n *Node[T]) IsFolder() bool { return n.folder }

// A Link is a name in a folder.
type Link[T any] struct {
	Dir  *Node[T]
	Name string
}

// A name is a Link that a node has.
type name[T any] struct {
	Link[T]
	stamp uint64    // of the Observation that confirmed it last
	at    time.Time // and when that was
	lease
}

// A Tree is the nodes of one mount.
type Tree[T any] struct {
	root        *Node[T]
	expire      ExpireFunc
	seed        maphash.Seed
	changed     tasks.Signal // a path lock or a move has ended
	folderMoves atomic.Uint64

	mu        sync.Mutex
	byID      map[uint64]*Node[T]
	byKey     map[uint64]*Node[T] // by the source's ID
	asleep    sleepers[T]
	lastID    uint64
	numbers   numbers
	contested map[string]contest
	retries   map[uint32]retry[T] // by Walker.Thread
	swept     time.Time           // when those two last lost what had run out
}

// New returns a tree that has only its top folder.
func New[T any](root T, top source.Attr, expire ExpireFunc, packer Packer[T]) *Tree[T] {
	n := &Node[T]{Value: root, id: RootID, number: RootID, folder: true, lookups: 1}
	if top.Stable() {
		n.number = top.Ino
	}
	return &Tree[T]{
		root: n, expire: expire, seed: maphash.MakeSeed(), lastID: RootID, numbers: newNumbers(),
		asleep: sleepers[T]{packer: packer, byID: map[uint64]string{}, byKey: map[uint64]uint64{}, added: make(chan struct{}, 1)},
		byID:   map[uint64]*Node[T]{RootID: n}, byKey: map[uint64]*Node[T]{}, contested: map[string]contest{}, retries: map[uint32]retry[T]{},
	}
}

// Root returns the top folder.
func (t *Tree[T]) Root() *Node[T] { return t.root }

// Node returns the node that the kernel calls id, or nil.
func (t *Tree[T]) Node(id uint64) *Node[T] {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.nodeLocked(id)
}

// Use is Node, and keeps the node in the tree until release is called. That is nil if there is no node.
func (t *Tree[T]) Use(id uint64) (n *Node[T], release func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n = t.nodeLocked(id); n == nil {
		return nil, nil
	}
	return n, t.keepLocked(n)
}

// Child returns the node that has the name l, or nil, and the last observation's
// stamp and time.
func (t *Tree[T]) Child(l Link[T]) (n *Node[T], stamp uint64, at time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n = t.childLocked(l); n != nil {
		stamp, at = n.nameAt(l).stamp, n.nameAt(l).at
	}
	return n, stamp, at
}

func (n *Node[T]) nameAt(l Link[T]) *name[T] {
	if i := slices.IndexFunc(n.names, func(have name[T]) bool { return have.Link == l }); i >= 0 {
		return &n.names[i]
	}
	return nil
}

// parent returns the link that leads, or last led, to n. It is zero for the top.
func (n *Node[T]) parent() Link[T] {
	if len(n.names) > 0 {
		return n.names[0].Link
	}
	return n.last
}

// Last returns the name that n has, or that it had last. It is zero for the top.
func (t *Tree[T]) Last(n *Node[T]) Link[T] {
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.parent()
}

// A Name is one of a node's names, as it was at one moment.
type Name[T any] struct {
	Link[T]
	Path string
	// Rooted says that Path leads there from the top. If not, a folder on the way has
	// lost its name, and Path is what it was before.
	Rooted bool
	// Leased says that the kernel may have used it of late without asking.
	Leased bool
}

// Names returns the names of n, the last to be confirmed first.
func (t *Tree[T]) Names(n *Node[T]) []Name[T] {
	t.mu.Lock()
	defer t.mu.Unlock()
	names, now := make([]Name[T], len(n.names)), time.Now()
	for i, have := range n.names {
		names[i] = Name[T]{Link: have.Link, Leased: have.inUse(now)}
		names[i].Path, names[i].Rooted = t.pathLocked(have.Link)
	}
	return names
}

// Path returns the path of l, as [Name] describes it.
func (t *Tree[T]) Path(l Link[T]) (path string, rooted bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.pathLocked(l)
}

// PathOf is Path for the name that n has, or had last.
func (t *Tree[T]) PathOf(n *Node[T]) (path string, rooted bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	path, rooted = t.pathLocked(n.parent())
	return path, n == t.root || rooted && len(n.names) > 0
}

func (t *Tree[T]) pathLocked(l Link[T]) (path string, rooted bool) {
	var buf [8]string
	steps, rooted := buf[:0], true
	for ; l.Dir != nil; l = l.Dir.parent() {
		steps = append(steps, l.Name)
		rooted = rooted && (l.Dir == t.root || len(l.Dir.names) > 0)
	}
	slices.Reverse(steps)
	return strings.Join(steps, "/"), rooted
}

// Find returns the node at path, or nil.
func (t *Tree[T]) Find(path string) *Node[T] {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.root
	for step := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		if n = t.childLocked(Link[T]{n, step}); n == nil {
			break
		}
	}
	return n
}

// FolderMoves counts the times that a folder has lost its name. While it stays the same, so do the paths of all.
func (t *Tree[T]) FolderMoves() uint64 { return t.folderMoves.Load() }

// OnlyName returns the name of n, and reports whether it has just one.
func (t *Tree[T]) OnlyName(n *Node[T]) (Link[T], bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.parent(), len(n.names) == 1
}

// A Child is a name in a folder, and the ID of its node.
type Child struct {
	Name string
	ID   uint64
}

// Children returns those of the folder id, and wakes none.
func (t *Tree[T]) Children(id uint64) (children []Child) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if dir := t.byID[id]; dir != nil {
		for name, child := range dir.children {
			children = append(children, Child{name, child.id})
		}
		for _, id := range dir.sleepers {
			children = append(children, Child{t.sleeperLocked(id).name, id})
		}
	}
	return children
}

// ConfirmedBefore returns the names in dir that were last confirmed before a time, or none if dir has more than limit in all.
func (t *Tree[T]) ConfirmedBefore(dir *Node[T], before time.Time, limit int) (names []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(dir.children)+len(dir.sleepers) > limit {
		return nil
	}
	for name, child := range dir.children {
		if child.nameAt(Link[T]{dir, name}).at.Before(before) {
			names = append(names, name)
		}
	}
	for _, id := range dir.sleepers {
		if s := t.sleeperLocked(id); s.at.Before(before) {
			names = append(names, s.name)
		}
	}
	return names
}

// Subtree returns the IDs of top and of all the nodes under it, each folder's before those of its children.
func (t *Tree[T]) Subtree(top *Node[T]) []uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	ids := []uint64{top.id}
	for i := 0; i < len(ids); i++ {
		if n := t.byID[ids[i]]; n != nil {
			for _, child := range n.children {
				ids = append(ids, child.id)
			}
			ids = slices.AppendSeq(ids, maps.Values(n.sleepers))
		}
	}
	return ids
}

// Forget takes count from the look-ups that [Tree.Tell] has counted. It returns
// the node if the kernel no longer has it.
func (t *Tree[T]) Forget(id, count uint64) *Node[T] {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.nodeLocked(id)
	if n == nil || n == t.root {
		return nil
	}
	if n.lookups -= min(count, n.lookups); n.lookups > 0 {
		return nil
	}
	for i := range n.names {
		n.names[i].lease = lease{}
	}
	n.stale = nil // no walk holds the inode any more
	if t.pruneLocked(n); t.byID[id] == nil {
		t.asleep.dropIfLast(n)
	}
	return n
}

// pruneLocked takes n out of the tree if nothing needs it there.
func (t *Tree[T]) pruneLocked(n *Node[T]) {
	if n.lookups > 0 || !n.isLeaf() || n.pathLocks > 0 || n.keeps > 0 || n.moving || t.byID[n.id] != n {
		return
	}
	delete(t.byID, n.id)
	t.unindexLocked(n)
	if n.numbered {
		t.numbers.end(n.number)
	}
	for len(n.names) > 0 {
		t.unlinkLocked(n.names[0].Link, n)
	}
}
