package mount

import (
	"maps"
	"sync"
	"time"
)

// retryWindow is how long after an ESTALE, or the last look-up that followed
// it, a thread's call can count as the retry.
// Only an open tells us when its retry is over. After any other call's look-up,
// the next request follows within shortWindow or is part of a new call.
const (
	retryWindow = 5 * time.Second
	shortWindow = 100 * time.Millisecond
)

// retries remembers the threads that were answered with ESTALE. The kernel
// walks their path again and repeats the call, but only once: a second ESTALE
// would reach the application. No request says that it is such a repeat.
type retries struct {
	mu      sync.Mutex
	threads map[uint32]retry // by thread; all threads in other PID namespaces are 0
}

type retry struct {
	count   int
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

// An attempt says what is known of an open.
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
		r.threads = map[uint32]retry{}
	}
	if len(r.threads) >= 64 {
		maps.DeleteFunc(r.threads, func(_ uint32, p retry) bool { return time.Since(p.at) > retryWindow })
	}
	next := retry{count: 1, at: time.Now(), opening: opening}
	if earlier := r.threads[tid]; tid == 0 && time.Since(earlier.at) < retryWindow {
		next.count += earlier.count
	}
	r.threads[tid] = next
}

// expected reports whether the thread may be walking its path again.
func (r *retries) expected(tid uint32) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	p, ok := r.threads[tid]
	return ok && p.pending()
}

// lookedUp notes the result of a look-up, which is nil if that failed.
func (r *retries) lookedUp(tid uint32, fc *face) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p, ok := r.threads[tid]
	if !ok || !p.pending() {
		return
	}
	// The walk ends at a failure, and all later look-ups are another call's.
	if p.walked && p.looked == nil {
		p.opening = false
	} else if p.opening || p.looked == nil || p.looked.file.isFolder {
		p.at = time.Now()
	}
	p.walked, p.looked = true, fc
	r.threads[tid] = p
}

// justLookedUp reports whether the thread is on its retry, and has reached fc by name.
func (r *retries) justLookedUp(tid uint32, fc *face) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.threads[tid]
	return p.looked == fc && p.pending()
}

// awaited reports whether a thread has looked fc up for its retry, and has yet to open it.
func (r *retries) awaited(fc *face) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range r.threads {
		if p.looked == fc && p.pending() {
			return true
		}
	}
	return false
}

// take ends the thread's entry, and says what its call on fc is. fc is nil for
// a call that is no open.
func (r *retries) take(tid uint32, fc *face) attempt {
	r.mu.Lock()
	defer r.mu.Unlock()
	p, ok := r.threads[tid]
	if p.count--; p.count > 0 {
		r.threads[tid] = p
	} else {
		delete(r.threads, tid)
	}
	switch {
	case !ok || !p.pending():
		return attempt{}
	case fc == nil:
		return attempt{isRetry: true}
	case tid == 0:
		return attempt{isRetry: true, byName: true}
	case p.looked == fc:
		return attempt{isRetry: true, byName: true, certain: p.opening}
	}
	return attempt{isRetry: p.opening && !p.walked}
}
