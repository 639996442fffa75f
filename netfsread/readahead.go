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
	// minRun is how much a stream must have read to count as sequential.
	minRun = store.Granule
	// lead caps the window at this multiple of what a stream has read, and so
	// bounds what is wasted when it stops.
	lead = 4
	// maxWindow fills a 10 Gbit/s link at 25 ms.
	maxWindow = 32 << 20
)

// A stream is a run of reads that follow each other.
type stream struct {
	next   int64 // where its reads have got to
	run    int64 // how much they have read
	ahead  int64 // where its read-ahead has got to
	window int64
	used   uint64 // the clock at its last read
}

type streams struct {
	mu    sync.Mutex // taken before the budget's lock
	table [maxStreams]stream
	clock uint64
}

// followLocked enters a read, and returns its stream if that is sequential.
func (t *streams) followLocked(start, end int64) *stream {
	t.clock++
	oldest := &t.table[0]
	for i := range t.table {
		s := &t.table[i]
		// A gap may be no longer than the run so far, or scattered small reads would add up to one.
		if slack := min(s.run, reorder); s.run > 0 && start >= s.next-slack-(end-start) && start-s.next <= slack {
			s.run += max(min(end-start, end-s.next), 0)
			s.next, s.used = max(s.next, end), t.clock
			if s.run < minRun {
				return nil
			}
			return s
		}
		if s.used < oldest.used {
			oldest = s
		}
	}
	*oldest = stream{next: end, run: end - start, window: baseFetch, used: t.clock}
	return nil
}

// readAhead starts the fetches that a sequential reader is about to need. The
// window doubles each time a read has had to wait, so it settles where the
// server's latency is hidden.
func (r *Reader) readAhead(access store.Access, start, end int64) {
	r.streams.mu.Lock()
	defer r.streams.mu.Unlock()
	s := r.streams.followLocked(start, end)
	if s == nil {
		return
	}
	size := min(max(s.run/baseFetch, 1)*baseFetch, r.maxFetch)
	if r.waited.Swap(false) {
		s.window = min(2*s.window, lead*s.run, max(maxWindow, maxSubrequests*size), int64(r.budget.limit/2))
	}
	s.window = max(s.window, size)
	s.ahead = max(s.ahead, s.next)
	for limit := s.next + min(s.window, access.Size-s.next); s.ahead < limit; {
		source, stop := access.Extent(s.ahead, limit)
		if source == store.Missing {
			var ok bool
			if stop, ok = r.fetchAhead(access, s.ahead, size); !ok {
				return
			}
		}
		s.ahead = stop
	}
}

// fetchAhead sees that the byte at start is under way, and returns where that
// fetch ends. It reports false if there is no memory for it.
func (r *Reader) fetchAhead(access store.Access, start, size int64) (end int64, ok bool) {
	b := r.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if f := b.fetches[granuleID{r.versionOf(access), granuleStart(start)}]; f != nil {
		return f.end, true
	}
	f := r.scheduleLocked(access, start, granuleStart(start)+min(size, access.Size-granuleStart(start)), false)
	if f == nil {
		return start, true
	}
	if r.closed || !b.reserveLocked(f, b.limit/4*3, false) {
		return 0, false
	}
	r.startLocked(f, access)
	return f.end, true
}
