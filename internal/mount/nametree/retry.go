package nametree

import "time"

// A walker that was turned away has one more try, so only its look-ups are worth a wait.
// The others must not wait: a look-up for a rename or a create holds the folder's lock,
// which the kernel needs to end a lease. To take a first walk for a second costs only time.

// A retry is what we know of a thread that may be on its second walk.
type retry[T any] struct {
	until  time.Time
	writes bool // it wants to open the file for writing
	// pastSymlink says that it has met a symlink, and so may go where its first walk did not.
	pastSymlink bool
	// proven is the name that was last proven for it, and reached the node that had that.
	proven  Link[T]
	reached *Node[T]
}

func (t *Tree[T]) expectRetryLocked(w Walker, writes bool) {
	r, _ := t.retryLocked(w)
	t.retries[w.Thread] = retry[T]{until: time.Now().Add(lateness), writes: writes || r.writes, pastSymlink: r.pastSymlink}
}

func (t *Tree[T]) retryLocked(w Walker) (retry[T], bool) {
	if r, ok := t.retries[w.Thread]; ok && time.Now().Before(r.until) {
		return r, true
	}
	return retry[T]{}, false
}

// mayHaveUsedLocked reports whether w may have reached n by the name have. A name without
// a lease takes a look-up, so a thread that has last looked up another has not.
func (t *Tree[T]) mayHaveUsedLocked(w Walker, n *Node[T], have name[T]) bool {
	r, second := t.retryLocked(w)
	return !second || w.Thread == 0 || r.reached != n || r.proven == have.Link || have.inUse(time.Now())
}

// Served notes that w's call has got through, so that its next walk is a first one.
func (t *Tree[T]) Served(w Walker) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if w.Thread != 0 { // which many share
		delete(t.retries, w.Thread)
	}
}

// Passed notes that w has looked up name, which is a symlink or not. From its first
// symlink on, each name of a second walk is contested.
func (t *Tree[T]) Passed(w Walker, name string, symlink bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r, ok := t.retryLocked(w); ok && (symlink || r.pastSymlink) {
		r.pastSymlink = true
		t.retries[w.Thread] = r
		t.contestLocked(name, walkTime, r.writes)
	}
}
