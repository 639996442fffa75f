package nametree

import (
	"hash/maphash"
	"slices"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

func (t *Tree[T]) keyOf(attr source.Attr) uint64 {
	if attr.Numbering == source.Unnumbered {
		return 0
	}
	return maphash.Comparable(t.seed, attr.ID) | 1
}

func (t *Tree[T]) indexLocked(n *Node[T], attr source.Attr) {
	if key := t.keyOf(attr); key != 0 && t.byKey[key] != n {
		t.unindexLocked(n)
		n.key, t.byKey[key] = key, n
		delete(t.asleep.byKey, key)
	}
}

func (t *Tree[T]) unindexLocked(n *Node[T]) {
	if t.byKey[n.key] == n {
		delete(t.byKey, n.key)
	}
	n.key = 0
}

// A Claim holds a node that may be the file that was seen at a name. End it.
type Claim[T any] struct {
	PathLock[T]
	Node *Node[T]
	// Named says that the node had the name already. If not, it is new, or else has
	// the same ID at the source.
	Named, New bool
	// Outdated says that the name has been confirmed for the node since the observation.
	Outdated bool
}

// Claim returns the best candidate for the file that was seen at l. If there is
// none, it adds a node with that name, whose value comes from newValue.
//
// The caller judges any other candidate. It calls [Tree.Confirm] for the right
// one; or else [Tree.Lose] or [Tree.Disown], and claims again.
func (t *Tree[T]) Claim(l Link[T], seen source.Observation, newValue func(*Node[T]) T) Claim[T] {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := Claim[T]{Node: t.childLocked(l)}
	if c.Named = c.Node != nil; c.Named {
		c.Outdated = c.Node.nameAt(l).stamp > seen.Stamp
	} else if c.Node = t.keyedLocked(t.keyOf(seen.Attr)); c.Node == nil {
		t.lastID++
		n := &Node[T]{id: t.lastID, number: seen.Ino, folder: seen.IsDir(), numbered: !seen.Stable()}
		if n.numbered {
			n.number, n.byName = t.numbers.begin(defaultNumber(l, seen.Attr)), !hasServersNumber(seen.Attr)
		}
		c.Node, c.New, n.Value = n, true, newValue(n)
		t.addLocked(n)
		t.confirmLocked(l, n, seen)
	}
	c.PathLock = PathLock[T]{tree: t, through: []*Node[T]{c.Node}}
	c.takeLocked()
	return c
}

// ClaimChild is Claim for the node n, if that still has the name l.
func (t *Tree[T]) ClaimChild(l Link[T], n *Node[T]) (Claim[T], bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.childLocked(l) != n {
		return Claim[T]{}, false
	}
	c := Claim[T]{PathLock: PathLock[T]{tree: t, through: []*Node[T]{n}}, Node: n, Named: true}
	c.takeLocked()
	return c, true
}

// Confirm notes that n was seen at l, which it takes from any other node. A
// folder has one name, and loses the one that it had.
func (t *Tree[T]) Confirm(l Link[T], n *Node[T], seen source.Observation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.confirmLocked(l, n, seen)
}

func (t *Tree[T]) confirmLocked(l Link[T], n *Node[T], seen source.Observation) {
	if other := t.childLocked(l); other != n {
		l.Dir.pathLocks++ // so that it stays while it has no child
		defer t.leaveLocked(l.Dir)
		if other != nil {
			t.loseLocked(l, other)
		}
		if n.folder && len(n.names) > 0 {
			t.loseLocked(n.names[0].Link, n)
		}
		t.linkLocked(name[T]{Link: l}, n)
	}
	have := n.nameAt(l)
	if seen.Stamp >= have.stamp {
		have.stamp, have.at = seen.Stamp, seen.At
		t.indexLocked(n, seen.Attr)
	}
	if n.names[0], *have = *have, n.names[0]; n.numbered {
		t.numbers.keep(defaultNumber(l, seen.Attr), n.number)
	}
}

func (t *Tree[T]) linkLocked(to name[T], n *Node[T]) {
	// If another client has put a folder under what was its child, the child has left it.
	for below := to.Dir; n.folder && below != nil; below = below.parent().Dir {
		if l := below.parent(); l.Dir == n {
			t.loseLocked(l, below)
			below.last = Link[T]{}
		}
	}
	n.names, n.last = slices.Insert(n.names, 0, to), Link[T]{}
	if to.Dir.children == nil {
		to.Dir.children = map[string]*Node[T]{}
	}
	to.Dir.children[to.Name] = n
}

// unlinkLocked takes a name from n, and returns it.
func (t *Tree[T]) unlinkLocked(l Link[T], n *Node[T]) name[T] {
	had := *n.nameAt(l)
	if n.folder {
		t.folderMoves.Add(1)
	}
	if n.names = slices.DeleteFunc(n.names, func(have name[T]) bool { return have.Link == l }); len(n.names) == 0 {
		n.last = l
	}
	if delete(l.Dir.children, l.Name); len(l.Dir.children) == 0 {
		l.Dir.children = nil
		t.pruneLocked(l.Dir)
	}
	return had
}

// Lose takes the name l from n, because the source showed no n there when it was
// asked at stamp. The kernel does not know that. Lose does nothing if the name has
// been confirmed since.
func (t *Tree[T]) Lose(l Link[T], n *Node[T], stamp uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if have := n.nameAt(l); have != nil && have.stamp <= stamp {
		t.loseLocked(l, n)
	}
}

func (t *Tree[T]) loseLocked(l Link[T], n *Node[T]) {
	if have := n.nameAt(l); have != nil {
		t.markStaleLocked(n, t.unlinkLocked(l, n))
	}
}

// Disown keeps n from being taken for any file that is seen from now on.
func (t *Tree[T]) Disown(n *Node[T]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unindexLocked(n)
}

// Retire is Disown, and Lose for all of n's names.
func (t *Tree[T]) Retire(n *Node[T]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.unindexLocked(n); len(n.names) > 0; {
		t.loseLocked(n.names[0].Link, n)
	}
}

// Remove follows w's removal of a name through this mount, which the kernel knows of.
func (t *Tree[T]) Remove(l Link[T], w Walker) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.childLocked(l)
	if t.removeLocked(l); n != nil && n.stale != nil && !n.stale.goneAt.IsZero() {
		n.stale.answerLocked(w)
	}
}

func (t *Tree[T]) removeLocked(l Link[T]) {
	t.numbers.drop(numberOfName(l))
	n := t.childLocked(l)
	if n == nil {
		return
	}
	// The name may have been another file's by then, and a request be under way that has relied on it.
	if had := t.unlinkLocked(l, n); had.inUse(time.Now()) && (n.stale == nil || !n.stale.goneAt.IsZero()) {
		n.stale = t.newStaleNameLocked(l)
		n.stale.settle()
	}
	if len(n.names) > 0 && n.byName {
		t.numbers.keep(numberOfName(n.names[0].Link), n.number)
	}
}

// Rename follows our own rename, which was done at stamp. With exchange, the two
// names change places.
func (t *Tree[T]) Rename(from, to Link[T], exchange bool, stamp uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !exchange {
		t.removeLocked(to)
	}
	var nodes [2]*Node[T]
	var names [2]name[T]
	for i, l := range []Link[T]{from, to} {
		t.numbers.drop(numberOfName(l))
		if nodes[i] = t.childLocked(l); nodes[i] != nil {
			names[i] = t.unlinkLocked(l, nodes[i])
		}
	}
	for i, l := range []Link[T]{to, from} {
		if n := nodes[i]; n != nil {
			names[i].Link, names[i].stamp, names[i].ending = l, stamp, nil // the kernel's lease moves along
			if t.linkLocked(names[i], n); n.byName {
				t.numbers.keep(numberOfName(l), n.number)
			}
			if t.isContestedLocked(l.Name) {
				t.endLeaseLocked(l, n)
			}
		}
	}
}

// Outdate makes n's names count as never confirmed.
func (t *Tree[T]) Outdate(n *Node[T]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range n.names {
		n.names[i].at = time.Time{}
	}
}
