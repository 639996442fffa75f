package vfs

import (
	"slices"
	"sync"
	"sync/atomic"
)

// The kernel puts a write into its pages, unlocks them, and only then sends it. If they are dropped in between, as
// at any new mtime, another thread's read fills them with the old bytes, and those stay. We see neither the drop nor
// when the write began. So the pages that another thread has read since the write before are dropped once more.

// maxReads is how many reads are told apart.
const maxReads = 16

// crossings are the reads of an open file since its last write.
type crossings struct {
	writers atomic.Int32 // handles

	mu    sync.Mutex
	reads []pageRead
}

type pageRead struct {
	thread     uint32 // 0 if it is not known
	start, end int64
}

// Reading notes that a thread's read is about to be answered. It does not block.
func (h *Handle) Reading(thread uint32, off int64, size int) {
	c := &h.open.crossings
	if c.writers.Load() == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	next := pageRead{thread, off, off + int64(size)}
	if len(c.reads) == maxReads {
		for _, r := range c.reads {
			if next.start, next.end = min(next.start, r.start), max(next.end, r.end); r.thread != next.thread {
				next.thread = 0
			}
		}
		c.reads = c.reads[:0]
	}
	c.reads = append(c.reads, next)
}

// Wrote follows a thread's write(2) through the kernel's pages, before that is answered. It does not block.
func (h *Handle) Wrote(thread uint32, off int64, size int) {
	c := &h.open.crossings
	c.mu.Lock()
	crossed := slices.ContainsFunc(c.reads, func(r pageRead) bool {
		return (r.thread != thread || thread == 0) && r.start < off+int64(size) && off < r.end
	})
	c.reads = c.reads[:0]
	if c.mu.Unlock(); crossed {
		h.node.dropRangeSoon(off, int64(size))
	}
}
