package nametree

import (
	"slices"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A request names a node, and does not say how the kernel got there. If the node
// has lost a name that the kernel still trusted, a request may have come by that
// name, and must be turned away with ESTALE. The kernel then walks the path again,
// asking about each step, and repeats the call. It does so only once, and does not
// say that it is repeating. Two rules make that work without knowing:
//
//   - A request is let through once its walk must have begun after the stale name
//     was gone. So an open by way of a descriptor gets through on its second try.
//   - A name that has changed hands is contested for a while. Each look-up of it is
//     proven with the source and gives no lease, so there is nothing to turn away.

const (
	// lateness is how long after its walk a request is still expected. It is generous,
	// since an early end could give the wrong file, and a late one costs one more walk.
	lateness = 5 * time.Second
	// unknownPIDLateness is the same for a walker that we cannot tell from others. It is
	// short, since such a one is made to wait for it.
	unknownPIDLateness = 200 * time.Millisecond
	// expiryPatience ends a wait for the kernel to drop a name. That takes the folder's
	// lock, which the waiting request may hold itself.
	expiryPatience = time.Second
)

// An ExpireFunc makes the kernel stop trusting a name, and then calls done. It
// must not block, nor call done itself.
type ExpireFunc func(dir uint64, name string, done func())

// A Walker is the caller behind a request.
type Walker struct {
	// Thread is 0 for an unknown PID: any caller outside our PID namespace.
	Thread  uint32
	Arrived time.Time
}

// A staleName is what a node has after losing a name. Tree.mu guards it.
type staleName struct {
	misleads bool          // the kernel may have used the name of late
	path     string        // that the name had
	gone     chan struct{} // closed once the kernel has dropped the name
	goneAt   time.Time     // zero until then
	runsOut  time.Time     // when its lease ends by itself
	heldUp   time.Time     // until when a walk that may have used it was last kept waiting
	// answered is true for the threads that we have answered since. Each was waiting for
	// us then, so its next walk cannot use the name. It is false for those only warned.
	answered map[uint32]bool
}

func (d *staleName) mark(w Walker, answered bool) {
	if d.answered == nil {
		d.answered = map[uint32]bool{}
	}
	d.answered[w.Thread] = answered
}

// answerLocked notes that w is waiting for us now that the name is gone.
func (d *staleName) answerLocked(w Walker) {
	if w.Thread != 0 && !d.clears(w) {
		d.mark(w, true)
	}
}

// warn reports whether this is the first that w hears of d.
func (d *staleName) warn(w Walker) bool {
	_, again := d.answered[w.Thread]
	if !again {
		d.mark(w, false)
	}
	return !again
}

func (d *staleName) settle() {
	if d.goneAt.IsZero() {
		d.goneAt = time.Now()
		close(d.gone)
	}
}

// clears reports whether w's walk began after the name was gone.
func (d *staleName) clears(w Walker) bool {
	if d.goneAt.IsZero() {
		return false
	} else if w.Thread == 0 {
		return !w.Arrived.Before(d.clearsUnknownAt())
	}
	return d.answered[w.Thread] || w.Arrived.Sub(d.goneAt) >= lateness
}

// clearsUnknownAt returns from when on a request with an unknown PID cannot have used the name.
func (d *staleName) clearsUnknownAt() time.Time {
	if d.heldUp.After(d.goneAt) {
		return d.heldUp.Add(unknownPIDLateness)
	}
	return d.goneAt.Add(unknownPIDLateness)
}

func (t *Tree[T]) newStaleNameLocked(l Link[T]) *staleName {
	path, _ := t.pathLocked(l)
	return &staleName{misleads: true, path: path, gone: make(chan struct{})}
}

// markStaleLocked follows n's loss of a name that the kernel does not know of.
func (t *Tree[T]) markStaleLocked(n *Node[T], lost name[T]) {
	now := time.Now()
	if lost.inUse(now) || t.isContestedLocked(lost.Name) {
		t.contestLocked(lost.Name, contestTime, false)
	}
	if !lost.inUse(now) {
		return
	}
	d, earlier := t.newStaleNameLocked(lost.Link), n.stale
	if n.stale, d.runsOut = d, lost.until; now.After(lost.until) && (earlier == nil || !earlier.goneAt.IsZero()) {
		if d.settle(); earlier == nil {
			d.goneAt = lost.until
		}
		return
	}
	if wait := lost.overtaking(); wait > 0 {
		time.AfterFunc(wait, func() { t.expire(lost.Dir.id, lost.Name, func() {}) })
	}
	t.expire(lost.Dir.id, lost.Name, func() {
		if earlier != nil {
			tasks.Wait(earlier.gone, expiryPatience)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		d.settle()
	})
}

// misleads reports whether w may have reached n by a name that n has lost.
func (n *Node[T]) misleads(w Walker) bool {
	return n.stale != nil && n.stale.misleads && !n.stale.clears(w)
}

// HasStaleName reports whether w may have reached n by a stale name of n's own.
func (t *Tree[T]) HasStaleName(n *Node[T], w Walker) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.misleads(w)
}

// Admits reports whether w cannot have reached n by a stale name, be that one of
// n's own or of a folder above.
func (t *Tree[T]) Admits(n *Node[T], w Walker) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !slices.ContainsFunc(t.waysToLocked(n, w), func(above *Node[T]) bool { return above.misleads(w) })
}

// waysToLocked returns n, and the folders through which w may have reached it.
func (t *Tree[T]) waysToLocked(n *Node[T], w Walker) []*Node[T] {
	nodes := append(make([]*Node[T], 0, 8), n)
	for _, have := range n.names {
		if t.mayHaveUsedLocked(w, n, have) {
			nodes = ancestry(nodes, have.Dir)
		}
	}
	return ancestry(nodes, n.last.Dir)
}

// StalePaths returns the paths by which w may have reached l, and that no longer lead there.
func (t *Tree[T]) StalePaths(l Link[T], w Walker) (paths []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for rest := l.Name; l.Dir != nil; rest = source.Join(l.Name, rest) {
		if l.Dir.misleads(w) {
			paths = append(paths, source.Join(l.Dir.stale.path, rest))
		}
		l = l.Dir.parent()
	}
	return paths
}

// Returned reports whether ESTALE would be of no use to w, since no walk by
// name leads to n any more.
func (t *Tree[T]) Returned(n *Node[T], w Walker) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for ; n != nil; n = n.parent().Dir {
		if len(n.names) == 0 {
			return n.stale != nil && n.stale.clears(w)
		}
	}
	return false
}
