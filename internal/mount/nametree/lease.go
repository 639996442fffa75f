package nametree

import (
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// kernelTick allows for the kernel starting a lease later than we do, and rounding it up.
	kernelTick = 20 * time.Millisecond
	// endPatience bounds the wait for a lease to end; see expiryPatience. Giving up is safe.
	endPatience = 3 * unknownPIDLateness
)

// A lease lets the kernel use a name without the source having confirmed it during the
// same call. The zero value is none that any request can have relied on.
type lease struct {
	until time.Time
	// checked is when it was given in reply to a look-up. The kernel may apply such a reply
	// without the folder's lock, and so after a notice that we send later.
	checked time.Time
	ending  chan struct{} // closed once the kernel has been made to end it; nil unless asked
}

// inUse reports whether a request may yet arrive that has relied on the lease.
func (l lease) inUse(now time.Time) bool { return !l.until.IsZero() && now.Sub(l.until) < lateness }

// overtaking returns for how long yet a notice might get ahead of the lease.
func (l lease) overtaking() time.Duration { return unknownPIDLateness - time.Since(l.checked) }

// A Grant says how the kernel is given a name.
type Grant struct {
	// Lease is for how long it may use the name without asking.
	Lease time.Duration
	// Lookup says that it has asked for this very name.
	Lookup bool
	// Proven, if not zero, is when the source was asked for it during this call. There is
	// no lease then.
	Proven time.Time
}

// Tell counts one more look-up of n, which the kernel is about to be given under the name l.
func (t *Tree[T]) Tell(l Link[T], n *Node[T], g Grant) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n.lookups++
	have, lost := n.nameAt(l), name[T]{Link: l}
	if have == nil { // it has lost the name this moment
		have = &lost
		defer func() { t.markStaleLocked(n, lost) }()
	}
	if !g.Proven.IsZero() {
		if g.Proven.After(have.until) { // each walk that has used the lease began before the proof
			have.lease = lease{}
		}
		return
	}
	now := time.Now()
	if have.ending = nil; g.Lookup {
		have.checked = now
	}
	if g.Lease > 0 {
		g.Lease += kernelTick
	}
	if until := now.Add(g.Lease); until.After(have.until) {
		have.until = until
	}
}

// Count counts one more look-up of n, under no name.
func (t *Tree[T]) Count(n *Node[T]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n.lookups++
}

// LeasedAt reports whether the kernel's lease on l has lasted until the time at.
func (t *Tree[T]) LeasedAt(l Link[T], at time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.childLocked(l)
	return n != nil && !at.After(n.nameAt(l).until)
}

// EndLease ends the lease on l if that is contested, so that a proof can follow. It reports
// false if the kernel has not done so in time, which on w's first walk means at once. The
// caller holds no path lock.
func (t *Tree[T]) EndLease(l Link[T], w Walker) bool {
	var ending <-chan struct{}
	t.mu.Lock()
	if n := t.childLocked(l); n != nil && t.isContestedLocked(l.Name) {
		ending = t.endLeaseLocked(l, n)
	}
	_, second := t.retryLocked(w)
	second = second && !t.mustHurryLocked(l, w)
	t.mu.Unlock()
	return ending == nil || second && tasks.Wait(ending, endPatience)
}

// endLeaseLocked starts to end n's lease on l, and returns nil if there is none.
func (t *Tree[T]) endLeaseLocked(l Link[T], n *Node[T]) <-chan struct{} {
	have := n.nameAt(l)
	if time.Now().After(have.until) {
		return nil
	} else if have.ending != nil {
		return have.ending
	}
	ending := make(chan struct{})
	have.ending = ending
	time.AfterFunc(min(have.overtaking(), time.Until(have.until)), func() {
		t.expire(l.Dir.id, l.Name, func() {
			t.mu.Lock()
			defer t.mu.Unlock()
			if have, now := n.nameAt(l), time.Now(); have != nil && have.ending == ending && now.Before(have.until) {
				have.until = now
			}
			close(ending)
		})
	})
	return ending
}
