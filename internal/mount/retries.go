package mount

import (
	"maps"
	"sync"
	"time"
)

// retryWindow is how long after an ESTALE, or the last look-up that followed
// it, a thread's call can count as the retry. Only an open tells us when its
// retry is over. After any other call's look-up, the next request follows
// within shortWindow or is part of a new call.
const (
	retryWindow = 5 * time.Second
	shortWindow = 100 * time.Millisecond
)

// strangers is the thread ID of all callers outside our PID namespace.
const strangers = 0

// retries remembers the threads that were answered with ESTALE. The kernel
// walks their path again and repeats the call, but only once: a second ESTALE
// would reach the application. No request says that it is such a repeat.
type retries struct {
	mu      sync.Mutex
	threads map[uint32]retry
	// shown has the faces that strangers have looked up while one of them had a
	// retry to make. Any call of theirs on such a face may be that retry.
	shown map[*face]time.Time
}

type retry struct {
	at      time.Time
	opening bool  // the ESTALE was the answer to an open
	walked  bool  // the thread has looked a name up since
	looked  *face // what the last look-up gave
}

func (p retry) pending() bool {
	if p.walked && !p.opening {
		return time.Since(p.at) < shortWindow
	}
	return time.Since(p.at) < retryWindow
}

// An attempt says what is known of a call.
type attempt struct {
	// isRetry says that the kernel may not take ESTALE for an answer.
	isRetry bool
	// byName says that the thread has just looked the face up. A retry that has
	// not is an open of "." or of a link in /proc.
	byName bool
	// certain says that the look-up was part of this very open.
	certain bool
}

func (r *retries) expect(tid uint32, opening bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.threads == nil {
		r.threads, r.shown = map[uint32]retry{}, map[*face]time.Time{}
	}
	if len(r.threads) >= 64 {
		maps.DeleteFunc(r.threads, func(_ uint32, p retry) bool { return !p.pending() })
	}
	maps.DeleteFunc(r.shown, func(_ *face, at time.Time) bool { return time.Since(at) > shortWindow })
	r.threads[tid] = retry{at: time.Now(), opening: opening}
}

// expected reports whether the thread may be walking its path again.
func (r *retries) expected(tid uint32) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.threads[tid].pending()
}

// lookedUp notes the result of a look-up, which is nil if that failed.
func (r *retries) lookedUp(tid uint32, fc *face) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.threads[tid]
	switch {
	case !p.pending():
		return
	case tid == strangers:
		r.shown[fc] = time.Now()
		return
	case p.walked && p.looked == nil: // a failure ends the walk, so this is another call's
		p.opening = false
	case p.opening || p.looked == nil || p.looked.file.isFolder:
		p.at = time.Now()
	}
	p.walked, p.looked = true, fc
	r.threads[tid] = p
}

// justLookedUp reports whether the thread is on its retry, and has reached fc by name.
func (r *retries) justLookedUp(tid uint32, fc *face) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.lookedUpLocked(tid, fc)
}

func (r *retries) lookedUpLocked(tid uint32, fc *face) bool {
	if tid == strangers {
		return time.Since(r.shown[fc]) < shortWindow
	}
	p := r.threads[tid]
	return p.looked == fc && p.pending()
}

// awaited reports whether a thread has looked fc up for its retry, and has yet to open it.
func (r *retries) awaited(fc *face) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for tid := range r.threads {
		if r.lookedUpLocked(tid, fc) {
			return true
		}
	}
	return false
}

// take ends the thread's entry, and says what its call on fc is. fc is nil for
// a call on a name.
func (r *retries) take(tid uint32, fc *face) attempt {
	r.mu.Lock()
	defer r.mu.Unlock()
	p, byName := r.threads[tid], fc != nil && r.lookedUpLocked(tid, fc)
	if tid != strangers {
		delete(r.threads, tid)
	}
	if byName {
		return attempt{isRetry: true, byName: true, certain: p.opening && tid != strangers}
	}
	return attempt{isRetry: p.pending() && (fc == nil || tid != strangers && p.opening && !p.walked)}
}
