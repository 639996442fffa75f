package netfsread

import (
	"context"
	"io"
	"io/fs"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// maxSubrequests is how many subrequests of one read run at once.
const maxSubrequests = 16

// ReadAt is [Reader.ReadAtContext] with no deadline.
func (r *Reader) ReadAt(p []byte, off int64) (int, error) {
	return r.ReadAtContext(context.Background(), p, off)
}

// ReadAtContext reads as [io.ReaderAt] does. Its errors are [io.EOF], those of
// the FetchFunc and of ctx, [fs.ErrClosed], and [io.ErrUnexpectedEOF] if the
// server's file is shorter than the cookie says. None comes from the cache.
func (r *Reader) ReadAtContext(ctx context.Context, p []byte, off int64) (int, error) {
	access, err := r.begin(ctx, off)
	if err != nil {
		return 0, err
	}
	defer access.End()
	size, atEnd := clip(access, len(p), off)
	if size == 0 {
		return 0, atEnd
	}
	req := request{reader: r, access: access, buf: p[:size], off: off}
	n, err := req.run(ctx)
	if err == nil {
		err = atEnd
	}
	return n, err
}

// clip returns how much of a read lies within the file, and io.EOF if not all.
func clip(access store.Access, size int, off int64) (int, error) {
	if left := max(access.Size-off, 0); left < int64(size) {
		return int(left), io.EOF
	}
	return size, nil
}

// A request is one read, within the file.
type request struct {
	reader *Reader
	access store.Access
	buf    []byte
	off    int64
	again  bool // the cache has failed it once
}

// A subrequest is a part of a request that has one source.
type subrequest struct {
	start, end int64
	source     store.Source
	fetch      *fetch // for blob.Missing; the subrequest holds a reference
	own        bool   // it started the fetch
}

func (q request) end() int64 { return q.off + int64(len(q.buf)) }

// run returns how many bytes from the start of the buffer are right.
func (q request) run(ctx context.Context) (int, error) {
	sub := q.plan(q.off, q.end(), false)
	q.reader.readAhead(q.access, q.off, q.end())
	if sub.end == q.end() {
		return q.perform(ctx, sub)
	}
	var (
		group   errgroup.Group
		mu      sync.Mutex
		good    = q.end()
		failure error
	)
	group.SetLimit(maxSubrequests)
	for {
		this := sub
		group.Go(func() error {
			n, err := q.perform(ctx, this)
			mu.Lock()
			defer mu.Unlock()
			if stop := this.start + int64(n); err != nil && stop < good {
				good, failure = stop, err
			}
			return nil
		})
		mu.Lock()
		failed := failure != nil
		mu.Unlock()
		if failed || sub.end == q.end() {
			break
		}
		sub = q.plan(sub.end, q.end(), false)
	}
	_ = group.Wait() // the first error by offset is in failure
	return int(good - q.off), failure
}

// plan returns the subrequest that starts at start. With fromServer, it does
// not consider the cache.
func (q request) plan(start, limit int64, fromServer bool) subrequest {
	limit = granuleStart(start) + min(limit-granuleStart(start), baseFetch)
	for {
		sub := subrequest{start: start, end: limit}
		if !fromServer {
			if sub.source, sub.end = q.access.Plan(start, limit); sub.source != store.Missing {
				return sub
			}
		}
		var closed bool
		if sub.fetch, sub.own, closed = q.reader.join(q.access, start, sub.end, fromServer); closed {
			return sub
		}
		if sub.fetch != nil { // or else it was stored this moment
			sub.end = min(sub.end, sub.fetch.end)
			return sub
		}
	}
}

func (q request) perform(ctx context.Context, sub subrequest) (int, error) {
	p := q.buf[sub.start-q.off : sub.end-q.off]
	switch sub.source {
	case store.Zeros:
		clear(p)
		return len(p), nil
	case store.Cached:
		if q.access.Read(p, sub.start) == nil {
			q.reader.delivered(len(p), true)
			return len(p), nil
		}
		// The cache has dropped what was bad, and may still have the rest.
		fromServer := q.again
		q.again = true
		return q.redo(ctx, sub.start, sub.end, fromServer)
	default:
	}
	if sub.fetch == nil {
		return 0, fs.ErrClosed
	}
	n, err := q.reader.await(ctx, sub.fetch, p, sub.start)
	if err == nil || sub.own || ctx.Err() != nil {
		return n, err
	}
	// Another's fetch failed, perhaps only because its Reader was closed.
	more, err := q.redo(ctx, sub.start+int64(n), sub.end, false)
	return n + more, err
}

// redo plans and performs a range again.
func (q request) redo(ctx context.Context, start, end int64, fromServer bool) (done int, err error) {
	for err == nil && start+int64(done) < end {
		var n int
		n, err = q.perform(ctx, q.plan(start+int64(done), end, fromServer))
		done += n
	}
	return done, err
}
