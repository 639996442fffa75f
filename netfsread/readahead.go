package netfsread

import "github.com/cachefilesd-go/cachefilesd-go/internal/store"

// Read-ahead has to be earned. A pattern gets no more ahead of its reader than it has gone so far,
// so at most half of what is fetched is wasted. And once a stream has stopped short of the file's
// end, the next must get further before it has any, be that in the same file or another.

const (
	// maxWindow fills a 10 Gbit/s link at 25 ms.
	maxWindow = 32 << 20
	// maxShortRun bounds how far a stream must get, and maxSharedRun the same for what another file has shown.
	maxShortRun, maxSharedRun = 2 * maxWindow, 4 << 20
)

// readAhead starts the fetches that the reader of a range is about to need.
func (r *Reader) readAhead(access store.Access, start, end int64) {
	t := &r.streams
	t.mu.Lock()
	defer t.mu.Unlock()
	var before stream
	if t.last != nil {
		before = *t.last
	}
	if s := t.followLocked(start, end); s != nil {
		r.extend(access, s)
		return
	}
	r.noteStop(before, access.Size)
	r.stepAhead(access, t.stride)
}

// noteStop learns from a stream that its reader has left, in a file of some size.
func (r *Reader) noteStop(s stream, size int64) {
	switch {
	case s.run < minRun:
		return
	case s.next >= size:
		r.streams.shortRun = 0
	default:
		r.streams.shortRun = min(s.run+s.run/4, maxShortRun)
	}
	r.budget.shortRun.Store(min(r.streams.shortRun, maxSharedRun))
}

// extend reads ahead of a stream. Its window doubles each time a read has had to wait, so it
// settles where the server's latency is hidden.
func (r *Reader) extend(access store.Access, s *stream) {
	earned := s.run - r.streams.shortRun
	if earned < minRun {
		return
	}
	size := min(max(s.run/baseFetch, 1)*baseFetch, r.maxFetch)
	if r.waited.Swap(false) {
		s.window = min(2*s.window, earned, max(maxWindow, maxSubrequests*size), int64(r.budget.limit/2))
	}
	s.window = max(s.window, size)
	s.ahead = r.fetchRange(access, max(s.ahead, s.next), s.next+min(s.window, access.Size-s.next), size)
}

// stepAhead fetches the streams of a stride that are due next.
func (r *Reader) stepAhead(access store.Access, s stride) {
	distance, each := max(s.step, -s.step), max(s.length, store.Granule)
	earned := min((s.count-1)*min(distance, each), maxWindow, int64(r.budget.limit/2))
	within := func(start, end int64) {
		for start < end { // a fetch must not reach into the gap after it
			next := granuleStart(start) + min(end-granuleStart(start), baseFetch)
			r.fetchRange(access, start, next, next-granuleStart(start))
			start = next
		}
	}
	switch {
	case earned < minRun:
	case distance > each:
		for i := range min(earned/each, maxSubrequests) {
			if start := s.from + (i+1)*s.step; start >= 0 && start < access.Size {
				within(start, start+min(s.length, access.Size-start))
			}
		}
	case s.step > 0: // it leaves no granule out
		within(s.from, s.from+min(earned, access.Size-s.from))
	default: // whole fetches, the nearest first
		for end := s.from; end > max(s.from-earned, 0); end = (end - 1) &^ (baseFetch - 1) {
			within((end-1)&^(baseFetch-1), end)
		}
	}
}

// fetchRange sees that what a range lacks is under way, in fetches of size bytes, of which the
// last may reach past it. It returns how far there was memory for that.
func (r *Reader) fetchRange(access store.Access, start, limit, size int64) int64 {
	for start < limit {
		source, stop := access.Extent(start, limit)
		if source == store.Missing {
			var ok bool
			if stop, ok = r.fetchAhead(access, start, size); !ok {
				break
			}
		}
		start = stop
	}
	return start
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
