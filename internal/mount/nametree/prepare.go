package nametree

import (
	"slices"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// The calls here see to it that a walker's next request gets past the stale names on its way.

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
	stale, child := t.contestPathLocked(l.Dir, false), t.childLocked(l)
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
	if t.mustHurryLocked(l, w) {
		t.mu.Unlock()
		return
	}
	r, second := t.retryLocked(w)
	if d := n.stale; second {
		r.proven, r.reached = l, n
		t.retries[w.Thread] = r
	} else if d != nil && !d.goneAt.IsZero() {
		d.answerLocked(w)
	}
	if t.mu.Unlock(); !second && !n.folder {
		return
	}
	answered := map[*staleName]bool{}
	for range admitTries {
		t.mu.Lock()
		for i := range n.names { // any other name may turn out to be stale before that request
			if other := &n.names[i]; other.Link != l {
				t.markStaleLocked(n, *other)
				other.lease = lease{}
			}
		}
		var stale []*staleName
		own := ancestry(nil, l.Dir) // a stale name on this walk's own way is a reason to turn it away
		for _, above := range t.waysToLocked(n, w) {
			if d := above.stale; d != nil && d.misleads && !answered[d] && !slices.Contains(own, above) {
				stale, answered[d] = append(stale, d), true
			}
		}
		if t.mu.Unlock(); len(stale) == 0 {
			return
		}
		for _, d := range stale {
			t.answer(d, w, patienceToAdmit(n, d, w))
		}
	}
}

// patienceToAdmit returns how long a look-up that gives n waits for d to be gone.
func patienceToAdmit[T any](n *Node[T], d *staleName, w Walker) time.Duration {
	switch {
	case !n.folder:
		return expiryPatience
	case w.Thread == 0: // our reply has to wait, and may keep the notice from the folder's lock
		return min(time.Until(d.runsOut), expiryPatience+kernelTick)
	default: // the kernel takes the old name from a folder as it gives it the new
		return 0
	}
}

// mustHurryLocked reports whether w has an unknown PID, and may have reached l by a stale
// name. Were it to wait, its next request would seem to have come late enough.
func (t *Tree[T]) mustHurryLocked(l Link[T], w Walker) bool {
	return w.Thread == 0 && slices.ContainsFunc(ancestry(nil, l.Dir), func(above *Node[T]) bool { return above.misleads(w) })
}

// LookedUp follows w's look-up of l. A slow one has held up w, and all who needed the
// folder's lock, so the stale names above it are feared for that much longer.
func (t *Tree[T]) LookedUp(l Link[T], w Walker) {
	if time.Since(w.Arrived) < unknownPIDLateness/2 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, above := range ancestry(nil, l.Dir) {
		if above.misleads(Walker{Arrived: w.Arrived}) {
			above.stale.heldUp = time.Now()
		}
	}
}

// answer returns once d will clear w's next request.
func (t *Tree[T]) answer(d *staleName, w Walker, patience time.Duration) {
	tasks.Wait(d.gone, patience)
	t.mu.Lock()
	defer t.mu.Unlock()
	d.settle()
	for d.answerLocked(w); w.Thread == 0 && time.Now().Before(d.clearsUnknownAt()); t.mu.Lock() {
		wait := time.Until(d.clearsUnknownAt())
		t.mu.Unlock()
		time.Sleep(wait)
	}
}
