package netfsread

import (
	"context"
	"errors"
	"io/fs"

	"golang.org/x/sync/errgroup"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// skipAtOnce bounds how much of the record is gone through while readers wait for it.
const skipAtOnce = 1 << 30

// Prefetch fetches the parts of a range that are not cached, several at a time, as the [Budget] has room.
// It returns when they have arrived; [Reader.Flush] waits until they are stored.
func (r *Reader) Prefetch(ctx context.Context, off, size int64) error {
	return (&prefetch{reader: r}).run(ctx, off, size)
}

// internals has the methods that only this module may call; see package inner.
type internals struct{ *Reader }

type internalsRef = inner.Ref[internals]

// Fill is Prefetch and then Flush, but waits for no fetch outside the range. With unbudgeted, the caller
// bounds the memory for the range, and so does not wait for the fetches that have taken the Budget.
func (r internals) Fill(ctx context.Context, off, size int64, unbudgeted bool) error {
	p := &prefetch{reader: r.Reader, unbudgeted: unbudgeted, fills: true}
	err := p.run(ctx, off, size)
	for i := 0; i < len(p.storing) && err == nil; i++ {
		err = r.waitUntil(ctx, p.storing[i])
	}
	return err
}

// A prefetch is one call of Prefetch or Fill.
type prefetch struct {
	reader            *Reader
	fills, unbudgeted bool
	storing           []<-chan struct{} // with fills, the ends of its fetches
}

// errOthersFailed means that a fetch of another Reader has failed, as it does when that is closed.
var errOthersFailed = errors.New("another reader's fetch has failed")

func (p *prefetch) run(ctx context.Context, off, size int64) error {
	access, err := p.reader.begin(ctx, off)
	if err != nil {
		return err
	}
	defer access.End()
	for {
		if err := p.pass(ctx, access, off, off+min(size, access.Size-off)); !errors.Is(err, errOthersFailed) {
			return err
		}
	}
}

func (p *prefetch) pass(ctx context.Context, access store.Access, off, end int64) (failure error) {
	r := p.reader
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(min(maxSubrequests, max(r.budget.limit/2/int(r.maxFetch), 4)))
	for failure = ctx.Err(); off < end && failure == nil; {
		if source, stop := access.Extent(off, off+min(end-off, skipAtOnce)); source != store.Missing { // which does not ask the file
			off = stop
			continue
		}
		var f *fetch
		if f, failure = p.join(ctx, access, off, end); f != nil {
			if off = f.end; p.fills {
				p.storing = append(p.storing, f.ended)
			}
			group.Go(func() error { return r.awaitAll(ctx, f) })
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return failure
}

// join is Reader.join for bytes that are of no use unless they are stored. So it waits for
// memory however long that takes, where a reader would fetch without and drop them.
func (p *prefetch) join(ctx context.Context, access store.Access, start, end int64) (*fetch, error) {
	for ctx.Err() == nil {
		f, freed, err := p.tryJoin(access, start, end)
		if freed == nil {
			return f, err
		} else if err := p.reader.waitUntil(ctx, freed); err != nil {
			return nil, err
		}
	}
	return nil, ctx.Err()
}

// tryJoin returns a channel to wait for if the budget has no room.
func (p *prefetch) tryJoin(access store.Access, start, end int64) (f *fetch, freed <-chan struct{}, _ error) {
	r, b := p.reader, p.reader.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if r.closed {
		return nil, nil, fs.ErrClosed
	}
	if f = b.fetches[granuleID{r.versionOf(access), granuleStart(start)}]; f == nil {
		if f = r.scheduleLocked(access, start, end, false); f == nil {
			return nil, nil, nil
		} else if !p.unbudgeted && !b.reserveLocked(f, b.limit, true) {
			return nil, b.freed.Next(), nil
		}
		r.startLocked(f, access)
	}
	if f.refs++; p.unbudgeted && f.cost == 0 {
		f.unbudgeted = true
		b.freed.Broadcast()
	}
	return f, nil, nil
}

// awaitAll waits for all of a fetch, and drops a reference to it.
func (r *Reader) awaitAll(ctx context.Context, f *fetch) error {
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
