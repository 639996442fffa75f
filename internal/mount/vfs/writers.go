package vfs

import (
	"context"
	"slices"
	"sync"
)

// A child closes its copy of a descriptor at each exec. That need not flush what its parent
// is writing, which on some servers would end the upload.

// maxWriters is how many threads are told apart.
const maxWriters = 32

// writerThreads are those that have written through a handle since its last flush. 0 stands for any that we do not know.
type writerThreads struct {
	mu      sync.Mutex
	threads []uint32
}

func (w *writerThreads) add(ctx context.Context) {
	caller, _ := callerOf(ctx)
	w.mu.Lock()
	defer w.mu.Unlock()
	if slices.Contains(w.threads, caller.Thread) {
		return
	} else if len(w.threads) == maxWriters {
		w.threads[0] = 0
		return
	}
	w.threads = append(w.threads, caller.Thread)
}

// willFlush reports whether all the writes are of other processes, whose own closes are yet to come. If not, it forgets them.
func (w *writerThreads) willFlush(isOther func(thread uint32) bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.threads) > 0 && !slices.ContainsFunc(w.threads, func(thread uint32) bool { return !isOther(thread) }) {
		return true
	}
	w.threads = w.threads[:0]
	return false
}
