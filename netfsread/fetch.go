package netfsread

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// baseFetch is the most that one call of a FetchFunc is asked for while a reader waits.
	baseFetch = 4 * store.Granule
	// maxEmptyFetches is how often in a row a FetchFunc may return nothing.
	maxEmptyFetches = 8
	// confirmLimit keeps a hung server from holding a fetch's memory for ever.
	confirmLimit = 30 * time.Second
)

// A version is one file's content between two changes.
type version struct {
	cookie     *cookie.Cookie
	generation uint64
	size       int64 // shrinks a moment ahead of the generation
}

func (r *Reader) versionOf(access store.Access) version {
	return version{r.cookie, access.Generation, access.Size}
}

// A fetch is one request to the server, for whole granules. Readers can join it until its bytes
// are in the cache.
type fetch struct {
	owner      *Reader
	file       version
	start, end int64

	done chan struct{} // closed when the next three are set
	buf  *buffer.Buffer
	got  int
	err  error

	ended chan struct{} // closed when its bytes are stored or dropped

	// Guarded by the budget's lock.
	refs       int
	cost       int  // taken from the budget
	unbudgeted bool // it may be stored without that
	listed     bool // the budget's table holds one of refs
	bufInUse   bool // a stalled disk write may still read buf
	kept       *list.Element
	keptAt     time.Time
	read       bool // a reader has reached its end
}

func granuleStart(off int64) int64 { return off &^ (store.Granule - 1) }

// join returns the fetch for the byte at start, with a reference, and starts
// one that reaches towards end if there is none. It returns nil if the byte has
// been stored meanwhile, or the Reader is closed.
func (r *Reader) join(access store.Access, start, end int64, fromServer bool) (f *fetch, own, closed bool) {
	b := r.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if r.closed {
		return nil, false, true
	}
	if f = b.fetches[granuleID{r.versionOf(access), granuleStart(start)}]; f == nil {
		if f, own = r.scheduleLocked(access, start, end, fromServer), true; f == nil {
			return nil, false, false
		}
		r.startLocked(f, access)
	}
	f.refs++
	return f, own, false
}

// scheduleLocked returns a fetch for the granules from start towards end that
// are neither cached nor under way, or nil if the first is cached.
func (r *Reader) scheduleLocked(access store.Access, start, end int64, fromServer bool) *fetch {
	f := &fetch{owner: r, file: r.versionOf(access), start: granuleStart(start)}
	size := r.maxFetch
	if r.aligned {
		size -= f.start % r.maxFetch
	}
	limit := f.start + min(size, access.Size-f.start)
	if last := granuleStart(end - 1); last < limit-store.Granule {
		limit = last + store.Granule
	}
	if !fromServer {
		// A fetch leaves the table only after it is stored, so this look settles it.
		var source store.Source
		if source, limit = access.Extent(f.start, limit); source != store.Missing {
			return nil
		}
	}
	for f.end = f.start; f.end < limit && r.budget.fetches[granuleID{f.file, f.end}] == nil; {
		f.end += min(store.Granule, limit-f.end)
	}
	return f
}

func (r *Reader) startLocked(f *fetch, access store.Access) {
	f.done, f.ended, f.refs = make(chan struct{}), make(chan struct{}), 1
	r.budget.listLocked(f)
	access = access.Clone()
	r.fetches.Go(func() {
		defer access.End()
		defer close(f.ended)
		r.run(f, access)
	})
}

// run fetches, lets the readers go, and stores.
func (r *Reader) run(f *fetch, access store.Access) {
	b := r.budget
	reserved := b.reserve(r.fetching, f)
	f.buf = buffer.Get(int(f.end - f.start))
	started := time.Now()
	var from origins
	f.got, f.err = r.fetchFull(f.buf.Bytes, f.start, &from)
	from.server = f.got - from.holes - from.peers
	r.stats.FetchedBytes.Add(int64(from.server))
	r.stats.PeerBytes.Add(int64(from.peers))
	r.unread.Add(int64(f.got))

	data := f.buf.Bytes
	if f.err != nil {
		b.mu.Lock()
		b.unlistLocked(f) // first, so that a reader who tries again gets a new fetch
		b.mu.Unlock()
		if data = data[:granuleStart(int64(f.got))]; errors.Is(f.err, io.ErrUnexpectedEOF) {
			data = nil // the file is not the one that the cookie describes
		}
	}
	close(f.done)

	err := cachedir.ErrNoSpace
	if reserved && len(data) > 0 {
		err = r.store(access, data, f.start, started, from)
	}
	if counted := int64(max(len(data)-from.holes, 0)); err == nil {
		r.stats.StoredBytes.Add(counted)
	} else {
		r.stats.DroppedBytes.Add(counted)
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	f.bufInUse = cachedir.Abandoned(err)
	if err != nil && f.cost > 0 && f.listed {
		b.keepLocked(f)
	} else {
		b.unlistLocked(f)
	}
	b.releaseLocked(f)
}

// origins count the bytes of a fetch by where they are from.
type origins struct{ server, holes, peers int }

// fetchFull resubmits short fetches until p is full.
func (r *Reader) fetchFull(p []byte, off int64, from *origins) (got int, _ error) {
	for empty := 0; got < len(p); {
		if err := r.fetching.Err(); err != nil {
			return got, err
		}
		n, err := r.fetchFunc(r.fetching, p[got:], off+int64(got))
		if n < 0 || n > len(p)-got {
			return got, fmt.Errorf("netfsread: the FetchFunc returned a count of %d for %d bytes", n, len(p)-got)
		}
		if errors.Is(err, ErrHole) {
			clear(p[got:][:n])
			from.holes, err = from.holes+n, nil
		} else if errors.Is(err, store.ErrFromPeer) {
			from.peers, err = from.peers+n, nil
		}
		if got += n; n > 0 {
			empty = 0
		}
		switch empty++; {
		case got == len(p) && (err == nil || errors.Is(err, io.EOF)):
		case errors.Is(err, io.EOF):
			return got, io.ErrUnexpectedEOF
		case err != nil && got == len(p): // an error with a full count puts those bytes in doubt
			return got - n, err
		case err != nil:
			return got, err
		case empty > maxEmptyFetches:
			return got, io.ErrNoProgress
		}
	}
	return got, nil
}

func (r *Reader) store(access store.Access, data []byte, off int64, started time.Time, from origins) error {
	if !access.Storable() {
		return cachedir.ErrOutOfService
	}
	if r.confirm != nil && from.server+from.holes > 0 {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(r.fetching), confirmLimit)
		defer cancel()
		if err := r.confirm(ctx, started); err != nil {
			return err
		}
	}
	defer inner.Of(r.cookie).Stored()
	size, keep := baseFetch, access.Store // a small cache has no room for more at once
	if from.holes > 0 {
		size, keep = store.Granule, access.StoreSparse
	}
	for piece := range slices.Chunk(data, size) {
		if err := keep(piece, off); err != nil {
			return err
		}
		off += int64(size)
	}
	return nil
}

// await copies a fetch's bytes from off into p, and drops a reference to it.
func (r *Reader) await(ctx context.Context, f *fetch, p []byte, off int64) (n int, err error) {
	defer func() { r.release(f, off+int64(n) == f.end) }()
	if err := r.waitFor(ctx, f); err != nil {
		return 0, err
	}
	if from := int(off - f.start); from < f.got {
		n = copy(p, f.buf.Bytes[from:f.got])
	}
	r.delivered(n, false)
	if n < len(p) {
		return n, f.err
	}
	return n, nil
}

func (r *Reader) waitFor(ctx context.Context, f *fetch) error {
	if tasks.Closed(f.done) {
		return nil
	}
	r.waited.Store(true)
	return r.waitUntil(ctx, f.done)
}

func (r *Reader) waitUntil(ctx context.Context, closed <-chan struct{}) error {
	select {
	case <-closed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-r.fetching.Done():
		return fs.ErrClosed
	}
}

// release drops a reference to f. read says that its last byte was handed out.
func (r *Reader) release(f *fetch, read bool) {
	r.budget.mu.Lock()
	defer r.budget.mu.Unlock()
	f.read = f.read || read
	r.budget.releaseLocked(f)
}
