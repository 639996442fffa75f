package mount

import (
	"maps"
	"sync"
	"time"
)

// retryWindow is how long after an ESTALE, or the last look-up that followed
// it, a thread's open counts as the retry.
const retryWindow = 5 * time.Second

// retries remembers the threads that were answered with ESTALE. The kernel
// walks their path again and repeats the call, but only once: a second ESTALE
// would reach the application.
type retries struct {
	mu      sync.Mutex
	pending map[uint32]retry // by thread; all threads in other PID namespaces are 0
}

type retry struct {
	count  int
	at     time.Time
	looked *face // the last that the thread has looked up since
}

func (r *retries) expect(tid uint32) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.pending == nil {
		r.pending = map[uint32]retry{}
	}
	if len(r.pending) >= 64 {
		maps.DeleteFunc(r.pending, func(_ uint32, p retry) bool { return time.Since(p.at) > retryWindow })
	}
	next := retry{count: 1, at: time.Now()}
	if earlier := r.pending[tid]; tid == 0 && time.Since(earlier.at) < retryWindow {
		next.count += earlier.count
	}
	r.pending[tid] = next
}

// expected reports whether the thread is walking its path again.
func (r *retries) expected(tid uint32) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, ok := r.pending[tid]
	return ok
}

func (r *retries) lookedUp(tid uint32, fc *face) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p, ok := r.pending[tid]; ok {
		p.looked, p.at = fc, time.Now()
		r.pending[tid] = p
	}
}

// take reports whether an open of fc is a retry, and if so whether the thread
// has just looked fc up.
func (r *retries) take(tid uint32, fc *face) (isRetry, lookedUp bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p, ok := r.pending[tid]
	if p.count--; p.count > 0 {
		r.pending[tid] = p
	} else {
		delete(r.pending, tid)
	}
	isRetry = ok && time.Since(p.at) < retryWindow
	return isRetry, isRetry && p.looked == fc
}
