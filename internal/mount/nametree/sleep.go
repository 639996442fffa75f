package nametree

import (
	"hash/maphash"
	"strings"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/packed"
)

// The kernel may know millions of files, and few are in use at any time. So the node of one that has
// a single name and has been left alone goes to sleep: it is packed into a string, and made anew when
// it is next asked for. Whoever uses a node across a wait must have a path lock to it, or keep it.

const (
	// minAwake is how many nodes stay awake in any case.
	minAwake = 2048
	// idleRounds is how many calls of [Tree.Rest] a node must have been left alone for.
	idleRounds = 3
	// packedAtOnce bounds how long the tree is locked for that.
	packedAtOnce = 256
)

// A Packer packs the values of nodes. It is called with the tree locked, and must not block.
type Packer[T any] interface {
	// Pack adds value to w and gives it up, or reports false if it is in use.
	Pack(w *packed.Writer, value T, path string) bool
	Unpack(r *packed.Reader, n *Node[T], path string) T
}

// sleepers are the nodes that sleep. Tree.mu guards them.
type sleepers[T any] struct {
	packer Packer[T]
	byID   map[uint64]string
	byKey  map[uint64]uint64 // to the ID, for those that Tree.byKey lacks
	awake  []*Node[T]        // the files that may be next, and some that have left the tree
	round  uint32
	added  chan struct{} // has an element if a node has been added or woken
}

// dropIfLast lets go at once of a node that was woken only to leave, as a great many may.
func (s *sleepers[T]) dropIfLast(n *Node[T]) {
	if last := len(s.awake) - 1; last >= 0 && s.awake[last] == n {
		s.awake[last], s.awake = nil, s.awake[:last]
	}
}

// A sleeper is the part of a packed node that can be read without waking it.
type sleeper struct {
	dir, number uint64
	name        string
	at          time.Time
}

func readSleeper(r *packed.Reader) sleeper {
	return sleeper{dir: r.Uint(), number: r.Uint(), name: r.Text(), at: r.Time()}
}

func (t *Tree[T]) sleeperLocked(id uint64) sleeper {
	r := packed.Reader(t.asleep.byID[id])
	return readSleeper(&r)
}

// sleeperAtLocked returns the ID of the sleeper that has the name l, or 0.
func (t *Tree[T]) sleeperAtLocked(l Link[T]) uint64 {
	if len(l.Dir.sleepers) > 0 {
		if id := l.Dir.sleepers[maphash.String(t.seed, l.Name)]; id != 0 && t.sleeperLocked(id).name == l.Name {
			return id
		}
	}
	return 0
}

// childLocked returns the node that has the name l, or nil.
func (t *Tree[T]) childLocked(l Link[T]) *Node[T] {
	if n := l.Dir.children[l.Name]; n != nil {
		n.used = t.asleep.round
		return n
	}
	return t.nodeLocked(t.sleeperAtLocked(l))
}

// nodeLocked returns the node that has id, or nil.
func (t *Tree[T]) nodeLocked(id uint64) *Node[T] {
	n := t.byID[id]
	if n == nil && t.asleep.byID[id] != "" {
		n = t.wakeLocked(id)
	}
	if n != nil {
		n.used = t.asleep.round
	}
	return n
}

// keyedLocked returns the node that has key, or nil.
func (t *Tree[T]) keyedLocked(key uint64) *Node[T] {
	if n := t.byKey[key]; n != nil {
		return n
	}
	return t.nodeLocked(t.asleep.byKey[key])
}

// addLocked enters a node that is new, or has been woken.
func (t *Tree[T]) addLocked(n *Node[T]) {
	if t.byID[n.id], n.used = n, t.asleep.round; !n.folder {
		t.asleep.awake = append(t.asleep.awake, n)
	}
	select {
	case t.asleep.added <- struct{}{}:
	default:
	}
}

// Added returns a channel that has an element whenever there may be more work for [Tree.Rest].
func (t *Tree[T]) Added() <-chan struct{} { return t.asleep.added }

func (t *Tree[T]) wakeLocked(id uint64) *Node[T] {
	r := packed.Reader(t.asleep.byID[id])
	s := readSleeper(&r)
	l := Link[T]{t.byID[s.dir], strings.Clone(s.name)}
	n := &Node[T]{id: id, number: s.number, lookups: r.Uint()}
	r.Flags(&n.numbered, &n.byName)
	key, had := r.Uint(), name[T]{Link: l, at: s.at, stamp: r.Uint(), lease: lease{until: r.Time()}}
	if t.asleep.byKey[key] == id {
		delete(t.asleep.byKey, key)
		n.key, t.byKey[key] = key, n
	}
	delete(t.asleep.byID, id)
	if delete(l.Dir.sleepers, maphash.String(t.seed, l.Name)); len(l.Dir.sleepers) == 0 {
		l.Dir.sleepers = nil
	}
	t.linkLocked(had, n)
	path, _ := t.pathLocked(l)
	n.Value = t.asleep.packer.Unpack(&r, n, path)
	t.addLocked(n)
	return n
}

// sleepLocked puts n to sleep, unless something needs it awake.
func (t *Tree[T]) sleepLocked(n *Node[T]) bool {
	if len(n.names) != 1 || n.folder || n.lookups == 0 || n.pathLocks > 0 || n.keeps > 0 || n.moving || n.stale != nil {
		return false
	}
	have := n.names[0]
	hash := maphash.String(t.seed, have.Name)
	if have.ending != nil && time.Now().Before(have.until) || have.overtaking() > 0 || have.Dir.sleepers[hash] != 0 || t.byID[have.Dir.id] != have.Dir {
		return false
	}
	w := make(packed.Writer, 0, 256)
	w.Uint(have.Dir.id, n.number)
	w.Text(have.Name)
	w.Time(have.at)
	w.Uint(n.lookups)
	w.Flags(n.numbered, n.byName)
	w.Uint(n.key, have.stamp)
	w.Time(have.until)
	if path, _ := t.pathLocked(have.Link); !t.asleep.packer.Pack(&w, n.Value, path) {
		return false
	}
	if have.Dir.sleepers == nil {
		have.Dir.sleepers = map[uint64]uint64{}
	}
	if have.Dir.sleepers[hash], t.asleep.byID[n.id] = n.id, string(w); t.byKey[n.key] == n {
		t.asleep.byKey[n.key] = n.id
	}
	t.unindexLocked(n)
	t.unlinkLocked(have.Link, n)
	delete(t.byID, n.id)
	return true
}

// Rest puts the nodes to sleep that have been left alone since a few calls ago, and reports whether more may follow.
func (t *Tree[T]) Rest() (more bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &t.asleep
	s.round++
	for due := len(s.awake); due > 0 && len(s.awake) > minAwake; due-- {
		n := s.awake[0]
		s.awake[0], s.awake = nil, s.awake[1:]
		idle := s.round-n.used >= idleRounds
		if t.byID[n.id] == n && (!idle || !t.sleepLocked(n)) {
			s.awake, more = append(s.awake, n), more || !idle
		}
		if due%packedAtOnce == 0 {
			t.mu.Unlock() // others get their turn
			t.mu.Lock()
		}
	}
	return more
}

// Visit calls fn with the node that has id, if there is one, and leaves it asleep if it was.
func (t *Tree[T]) Visit(id uint64, fn func(*Node[T])) {
	t.mu.Lock()
	defer t.mu.Unlock()
	slept, n := t.byID[id] == nil, t.nodeLocked(id)
	if n == nil {
		return
	} else if slept {
		n.used -= idleRounds
	}
	n.keeps++
	t.mu.Unlock()
	fn(n)
	t.mu.Lock()
	n.keeps--
	if slept && t.asleep.round-n.used >= idleRounds && t.sleepLocked(n) {
		t.asleep.dropIfLast(n)
	}
	t.pruneLocked(n)
}

// An Unused is a node that the kernel may be asked to forget.
type Unused struct {
	ID, Dir uint64
	Name    string
	Folder  bool
}

// Unused returns up to count of those, at random: sleepers first, and then other leaves that have been left alone.
func (t *Tree[T]) Unused(count int) (unused []Unused) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id := range t.asleep.byID {
		if s := t.sleeperLocked(id); len(unused) < count {
			unused = append(unused, Unused{ID: id, Dir: s.dir, Name: s.name})
		} else {
			return unused
		}
	}
	for id, n := range t.byID {
		if len(unused) == count {
			break
		} else if len(n.names) > 0 && n.isLeaf() && n.keeps == 0 && t.asleep.round-n.used >= idleRounds {
			unused = append(unused, Unused{id, n.names[0].Dir.id, n.names[0].Name, n.folder})
		}
	}
	return unused
}

func (n *Node[T]) isLeaf() bool { return len(n.children)+len(n.sleepers) == 0 }
