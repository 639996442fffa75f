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
		return w.Arrived.Sub(d.goneAt) >= unknownPIDLateness
	}
	return d.answered[w.Thread] || w.Arrived.Sub(d.goneAt) >= lateness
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
	if n.stale = d; now.After(lost.until) && (earlier == nil || !earlier.goneAt.IsZero()) {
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
	var buf [8]*Node[T]
	for _, above := range ancestry(buf[:0], n) {
		if above.misleads(w) {
			return false
		}
	}
	return true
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

// PrepareRetry prepares for w to get ESTALE from n, and to come back. writes says
// that w wants to open n for writing. The caller holds no path lock.
func (t *Tree[T]) PrepareRetry(n *Node[T], w Walker, writes bool) {
	t.mu.Lock()
	t.expectRetryLocked(w, writes)
	stale := t.contestPathLocked(n, writes)
	t.mu.Unlock()
	for _, d := range stale {
		t.answer(d, w, expiryPatience)
	}
}

// PrepareLookupRetry is PrepareRetry for a look-up of l. If the kernel has that name, it is checking
// it, and at any error just looks it up again in the same folder. So w counts as answered
// only the second time. A caller with an unknown PID is not made to wait, since others would queue behind its
// look-up, and then seem to have come late enough.
func (t *Tree[T]) PrepareLookupRetry(l Link[T], w Walker) {
	t.mu.Lock()
	t.expectRetryLocked(w, false)
	t.contestLocked(l.Name, contestTime, false)
	stale, child := t.contestPathLocked(l.Dir, false), l.Dir.children[l.Name]
	if w.Thread == 0 {
		stale = nil
	} else if child != nil && child.lookups > 0 {
		stale = slices.DeleteFunc(stale, func(d *staleName) bool { return d.warn(w) })
	}
	t.mu.Unlock()
	for _, d := range stale {
		t.answer(d, w, expiryPatience)
	}
}

// contestPathLocked contests all names on the way to n, and returns the stale names along it.
func (t *Tree[T]) contestPathLocked(n *Node[T], writes bool) (stale []*staleName) {
	for _, above := range ancestry(nil, n) {
		lasts := contestTime
		if above.folder {
			lasts = walkTime
		}
		for _, have := range above.names {
			t.contestLocked(have.Name, lasts, writes)
			t.endLeaseLocked(have.Link, above)
		}
		if len(above.names) == 0 && above != t.root {
			if t.contestLocked(above.last.Name, contestTime, writes); above.stale == nil {
				above.stale = &staleName{gone: make(chan struct{})}
				above.stale.settle()
			}
		}
		if above.stale != nil {
			stale = append(stale, above.stale)
		}
	}
	return stale
}

// admitTries bounds the chase after a file that keeps getting new names.
const admitTries = 3

// PrepareAdmit prepares for w to be given n by a look-up of l, so that its next request is
// admitted. On a first walk to a file, it does only what takes no wait. The caller holds no path lock.
func (t *Tree[T]) PrepareAdmit(l Link[T], n *Node[T], w Walker) {
	t.mu.Lock()
	_, second := t.retryLocked(w)
	if d := n.stale; !second && d != nil && !d.goneAt.IsZero() {
		d.answerLocked(w)
	}
	if t.mu.Unlock(); !second && !n.folder {
		return
	}
	patience := expiryPatience
	if n.folder {
		patience = 0 // the kernel takes the old name from a folder as it gives it the new
	}
	var answered *staleName
	for range admitTries {
		t.mu.Lock()
		for i := range n.names { // any other name may turn out to be stale before that request
			if other := &n.names[i]; other.Link != l {
				t.markStaleLocked(n, *other)
				other.lease = lease{}
			}
		}
		d := n.stale
		if t.mu.Unlock(); d == nil || d == answered || !d.misleads {
			return
		}
		t.answer(d, w, patience)
		answered = d
	}
}

// answer returns once d will clear w's next request.
func (t *Tree[T]) answer(d *staleName, w Walker, patience time.Duration) {
	tasks.Wait(d.gone, patience)
	t.mu.Lock()
	d.settle()
	wait := unknownPIDLateness - time.Since(d.goneAt)
	d.answerLocked(w)
	t.mu.Unlock()
	if w.Thread == 0 {
		time.Sleep(wait)
	}
}
