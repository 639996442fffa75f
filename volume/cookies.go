package volume

import (
	"container/list"
	"maps"
	"slices"
	"sync"
	"time"
)

// A cookie is what a volume needs of a cookie.Cookie. Neither method blocks.
type cookie interface {
	// Withdraw lets go of the cookie's blob.
	Withdraw()
	// CloseIdle does so only if the cookie is still unused.
	CloseIdle()
}

// withdrawCookies has every cookie let go of its blob.
func (v *Volume) withdrawCookies() {
	v.mu.Lock()
	cookies := slices.Collect(maps.Values(v.cookies))
	v.mu.Unlock()
	for _, c := range cookies {
		c.Withdraw()
	}
	v.idle.sweep(0)
}

// idleFor is how long an unused cookie keeps its blob open, and so uncullable.
const idleFor = 2 * time.Second

// An idleList has the cookies that are not in use but still have their blob open,
// which makes a quick reopen free. It closes them after idleFor, or past its limit.
type idleList struct {
	limit int

	mu       sync.Mutex // guards the rest; never held while calling a cookie
	byAge    list.List  // of idleCookie, oldest first
	elements map[cookie]*list.Element
	timer    *time.Timer // nil unless a sweep is due
}

type idleCookie struct {
	cookie
	since time.Time
}

// set puts c on the list, or takes it off.
func (l *idleList) set(c cookie, idle bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.elements[c]; e != nil {
		l.byAge.Remove(e)
		delete(l.elements, c)
	}
	if !idle {
		return
	}
	if l.elements == nil {
		l.elements = map[cookie]*list.Element{}
	}
	l.elements[c] = l.byAge.PushBack(idleCookie{c, time.Now()})
	if l.byAge.Len() == l.limit+1 {
		l.sweepInLocked(0)
	} else if l.timer == nil {
		l.sweepInLocked(idleFor)
	}
}

func (l *idleList) sweepInLocked(delay time.Duration) {
	if l.timer != nil {
		l.timer.Stop()
	}
	l.timer = time.AfterFunc(delay, func() { l.sweep(l.limit * 3 / 4) })
}

// sweep closes the cookies that have been idle long enough, and the oldest of the
// others until keep are left. It reports whether it has closed any.
func (l *idleList) sweep(keep int) bool {
	l.mu.Lock()
	var old []cookie
	if l.timer != nil {
		l.timer.Stop()
		l.timer = nil
	}
	for e := l.byAge.Front(); e != nil; e = l.byAge.Front() {
		c, _ := e.Value.(idleCookie)
		if left := idleFor - time.Since(c.since); left > 0 && l.byAge.Len() <= keep {
			l.sweepInLocked(max(left, idleFor/8))
			break
		}
		l.byAge.Remove(e)
		delete(l.elements, c.cookie)
		old = append(old, c.cookie)
	}
	l.mu.Unlock()
	for _, c := range old {
		c.CloseIdle()
	}
	return len(old) > 0
}
