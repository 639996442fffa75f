package netfsread

import (
	"sync"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

const (
	// maxStreams is how many sequential readers of one file are told apart.
	maxStreams = 8
	// reorder is how far from a stream's end a read may land and still belong
	// to it. The kernel's own read-ahead arrives out of order.
	reorder = 2 * store.Granule
	// maxReorder is the same for a long stream, of which the kernel has more under way.
	maxReorder = 4 << 20
	// minRun is how much a stream must have read to count as sequential.
	minRun = store.Granule
)

// A stream is a run of reads that follow each other.
type stream struct {
	start  int64 // the lowest offset that it has read
	next   int64 // where its reads have got to
	run    int64 // how much they have read
	ahead  int64 // where its read-ahead has got to
	window int64
	used   uint64 // the clock at its last read
}

// A stride is streams that start at even distances, forwards or backwards.
type stride struct {
	from, step int64 // where the last stream was due, and how far on the next is
	length     int64 // of each
	count      int64 // how many in a row have started where they were due
}

// streams are the patterns in one Reader's reads.
type streams struct {
	mu    sync.Mutex // taken before the budget's lock
	table [maxStreams]stream
	clock uint64
	last  *stream // the one that was read last

	newest  *stream // the one that began last
	earlier int64   // where the one before that began
	stride  stride
	// shortRun is how much a stream had read when it was last seen to stop short of the end.
	shortRun int64
}

// followLocked enters a read. It returns the stream that it continues, or nil if it begins one.
func (t *streams) followLocked(start, end int64) *stream {
	t.clock++
	for i := range t.table {
		s := &t.table[i]
		// A gap may be no longer than the run so far, or scattered small reads would add up to one.
		slack := max(min(s.run, reorder), min(s.run/2, maxReorder))
		if s.run > 0 && start >= s.next-slack-(end-start) && start-s.next <= slack {
			s.run += max(min(end-start, end-s.next), 0) + max(s.start-start, 0)
			s.start, s.next, s.used, t.last = min(s.start, start), max(s.next, end), t.clock, s
			return s
		}
	}
	t.stride = t.strideTo(start)
	oldest := &t.table[0]
	for i := range t.table {
		if t.table[i].used < oldest.used {
			oldest = &t.table[i]
		}
	}
	if t.newest != nil {
		t.earlier = t.newest.start
	}
	*oldest = stream{start: start, next: end, run: end - start, window: baseFetch, used: t.clock}
	t.last, t.newest = oldest, oldest
	return nil
}

// strideTo returns the stride that a stream from start continues, which has no count if there is none.
func (t *streams) strideTo(start int64) stride {
	before := t.newest
	if before == nil || before.start == t.earlier {
		return stride{}
	}
	step := before.start - t.earlier
	due := before.start + step
	if slack := min(before.run, reorder); max(start-due, due-start) > slack {
		return stride{}
	}
	return stride{from: due, step: step, length: before.next - before.start, count: t.stride.count + 1}
}
