package netfsread

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A FetchFunc reads from the server into p, starting at off, and returns how
// many bytes it read. It may read fewer than len(p), and is then called again
// for the rest. It is called concurrently, and never for bytes past the
// cookie's size.
type FetchFunc func(ctx context.Context, p []byte, off int64) (int, error)

// ErrHole is what a FetchFunc may return with a count, to say that so many bytes are a hole of the
// server's file. It need not touch p. Such bytes read as zeros, and take no space in the cache.
var ErrHole = errors.New("netfsread: the range is a hole")

// Options tune a [Reader]. The zero value suits most clients.
type Options struct {
	// Budget bounds the memory of fetches. The default is one budget of 64 MiB
	// for the whole process.
	Budget *Budget
	// MaxFetch is the most that the FetchFunc is asked for at once: 1 MiB by default, and at
	// most an eighth of the Budget. Only Prefetch and long sequential reads get there. Raise it for
	// a server that charges by the request.
	MaxFetch int
	// Aligned keeps any fetch from crossing a multiple of MaxFetch. It is for a server that has files in such blocks.
	Aligned bool
	// Confirm, if set, is called off the reader's path after a fetch that began
	// at started. The bytes are stored only if it returns nil. It is for servers
	// that cannot tie a read to a version: have it check that the file is unchanged.
	Confirm func(ctx context.Context, started time.Time) error
}

// A Reader reads one file. It holds its cookie in use until it is closed.
type Reader struct {
	internalsRef
	cookie    *cookie.Cookie
	stats     *cachedir.Stats
	fetchFunc FetchFunc
	confirm   func(context.Context, time.Time) error
	budget    *Budget
	maxFetch  int64
	aligned   bool

	fetching context.Context // the parent of all fetches
	cancel   context.CancelFunc
	fetches  tasks.Group
	closed   bool // guarded by budget.mu

	unread  atomic.Int64 // bytes fetched and not yet handed out, which are no hits
	waited  atomic.Bool  // a read has waited for the server since the last was planned
	streams streams
	close   sync.Once
}

// Open returns a Reader for the file of c. It does not block.
func Open(c *cookie.Cookie, fetch FetchFunc, opts Options) (*Reader, error) {
	if fetch == nil {
		return nil, fmt.Errorf("netfsread: no FetchFunc: %w", cookie.ErrInvalid)
	}
	if err := c.Use(); err != nil {
		return nil, err
	}
	r := &Reader{cookie: c, stats: inner.Of(c).Counters(), fetchFunc: fetch, confirm: opts.Confirm, budget: opts.Budget, aligned: opts.Aligned}
	if r.internalsRef = inner.To(internals{r}); r.budget == nil {
		r.budget = defaultBudget()
	}
	r.maxFetch = max(int64(min(opts.MaxFetch, r.budget.limit/8))/baseFetch, 1) * baseFetch
	r.streams.shortRun = r.budget.shortRun.Load()
	r.fetching, r.cancel = context.WithCancel(context.Background())
	return r, nil
}

// Size returns the size of the file.
func (r *Reader) Size() int64 { return r.cookie.Size() }

// Close cancels the fetches under way, waits until those that were done are
// stored, and ends the use of the cookie. The FetchFunc is not called afterwards.
func (r *Reader) Close() error {
	err := fs.ErrClosed
	r.close.Do(func() {
		r.budget.mu.Lock()
		r.closed = true
		r.budget.mu.Unlock()
		r.cancel()
		if r.streams.mu.Lock(); r.streams.last != nil {
			r.noteStop(*r.streams.last, r.Size())
		}
		r.streams.mu.Unlock()
		<-r.fetches.Idle()
		r.budget.forget(func(f *fetch) bool { return f.owner == r })
		err = r.cookie.Unuse()
	})
	return err
}

// Flush waits until all that has been fetched is stored or dropped.
func (r *Reader) Flush(ctx context.Context) error {
	select {
	case <-r.fetches.Idle():
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Forget drops the file's bytes that were fetched but are held in memory only,
// such as those that [Options.Confirm] turned down. Later reads fetch them again.
func (r *Reader) Forget() {
	r.budget.forget(func(f *fetch) bool { return f.file.cookie == r.cookie })
}

func (r *Reader) begin(ctx context.Context, off int64) (store.Access, error) {
	switch {
	case off < 0:
		return store.Access{}, fmt.Errorf("netfsread: offset %d is negative: %w", off, cookie.ErrInvalid)
	case r.fetching.Err() != nil:
		return store.Access{}, fs.ErrClosed
	}
	access, err := inner.Of(r.cookie).Access(ctx)
	if errors.Is(err, cookie.ErrState) {
		err = fs.ErrClosed
	}
	return access, err
}

// delivered counts n bytes as handed out, from the cache or from a fetch.
func (r *Reader) delivered(n int, fromCache bool) {
	for {
		unread := r.unread.Load()
		reserved := min(unread, int64(n))
		if reserved == 0 || r.unread.CompareAndSwap(unread, unread-reserved) {
			if fromCache {
				r.stats.HitBytes.Add(int64(n) - reserved)
			}
			return
		}
	}
}
