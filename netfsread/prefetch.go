package netfsread

import (
	"context"
	"errors"
	"io/fs"

	"golang.org/x/sync/errgroup"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// skipAtOnce bounds how much of the record is gone through while readers wait for it.
const skipAtOnce = 1 << 30

// Prefetch fetches the parts of a range that are not cached, several at a time.
// It returns when they have arrived; [Reader.Flush] waits until they are stored.
func (r *Reader) Prefetch(ctx context.Context, off, size int64) error {
	access, err := r.begin(ctx, off)
	if err != nil {
		return err
	}
	defer access.End()
	for {
		if err := r.prefetch(ctx, access, off, size); !errors.Is(err, errOthersFailed) {
			return err
		}
	}
}

// errOthersFailed means that a fetch of another Reader has failed, as it does when that is closed.
var errOthersFailed = errors.New("another reader's fetch has failed")

func (r *Reader) prefetch(ctx context.Context, access store.Access, off, size int64) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(min(maxSubrequests, max(r.budget.limit/2/int(r.maxFetch), 4)))
	q := request{reader: r, access: access, maxFetch: r.maxFetch}
	for end := off + min(size, access.Size-off); off < end && ctx.Err() == nil; {
		if source, stop := access.Extent(off, off+min(end-off, skipAtOnce)); source != store.Missing { // which does not ask the file
			off = stop
			continue
		}
		sub := q.plan(off, end, false)
		if off = sub.end; sub.source == store.Missing {
			group.Go(func() error { return r.awaitAll(ctx, sub.fetch) })
		}
	}
	failure := ctx.Err()
	if err := group.Wait(); err != nil {
		return err
	}
	return failure
}

// awaitAll waits for all of a fetch, which is nil if the Reader is closed.
func (r *Reader) awaitAll(ctx context.Context, f *fetch) error {
	if f == nil {
		return fs.ErrClosed
	}
	defer r.release(f, false)
	if err := r.waitFor(ctx, f); err != nil {
		return err
	} else if f.owner == r {
		return f.err
	} else if f.err != nil {
		return errOthersFailed
	}
	return r.waitUntil(ctx, f.ended) // since Flush knows only of our own
}
