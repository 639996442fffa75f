package cachedir

import (
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// StallLimit is the longest that a reader waits for the cache disk. A busy
	// hard disk answers well within it.
	StallLimit = 3 * time.Second
	// StoreLimit is the same for a write that nobody waits for.
	StoreLimit = 15 * time.Second
	// SlowLimit is the same for one sync, and for long work.
	SlowLimit = time.Minute
)

// Reasons for which the cache does nothing.
var (
	ErrOutOfService = errors.New("cache is out of service")
	ErrWithdrawn    = errors.New("cache was withdrawn")
	ErrStalled      = errors.New("cache disk does not answer")
	ErrLowerLayer   = errors.New("object is in a read-only layer")
)

// Healthy reports whether the root is still in service.
func (r *Root) Healthy() bool { return !tasks.Closed(r.ended) }

// Ended is closed when the root leaves service.
func (r *Root) Ended() <-chan struct{} { return r.ended }

// Cause says why the root left service. Call it once Ended is closed.
func (r *Root) Cause() error { return r.cause }

// Fail takes the root out of service. It does not block.
func (r *Root) Fail(cause error) {
	r.end.Do(func() {
		r.cause = cause
		close(r.ended)
	})
}

// Check returns err, the result of work on the disk, after taking the root out
// of service if err shows the disk to be sick.
func (r *Root) Check(err error) error {
	switch {
	case err == nil, errors.Is(err, ErrNoSpace), errors.Is(err, ErrOutOfService), errors.Is(err, disk.ErrHeld):
	case errors.Is(err, ErrForeign), errors.Is(err, ErrLowerLayer):
	case errors.Is(err, fs.ErrClosed): // a volume was relinquished beside the work
	case disk.IsFull(err):
		r.Wake()
	case disk.IsExhausted(err):
		r.Shed()
	default:
		r.Fail(err)
	}
	return err
}

// Guard runs work on the disk for a caller that must not hang with it. If work
// outlasts limit or the root's service, Guard returns ErrOutOfService and
// leaves work running; abandoned, if not nil, then runs when work returns.
//
// Time in which a sync is under way does not count, since work may wait behind that, or be
// it. Each sync has SlowLimit instead.
func (r *Root) Guard(limit time.Duration, work func() error, abandoned func()) error {
	start := time.Now()
	before, _ := r.Top.Syncing()
	return r.guard(limit, work, abandoned, func() (time.Duration, error) {
		total, oldest := r.Top.Syncing()
		if oldest >= SlowLimit {
			return 0, fmt.Errorf("%w after %v", ErrStalled, SlowLimit)
		} else if left := limit - (time.Since(start) - (total - before)); left > 0 {
			return min(max(left, StallLimit/10), SlowLimit-oldest), nil
		}
		return 0, fmt.Errorf("%w after %v", ErrStalled, limit)
	})
}

// GuardRead is Guard for a reader, who waits StallLimit whatever the reason.
func (r *Root) GuardRead(work func() error, abandoned func()) error {
	return r.guard(StallLimit, work, abandoned, func() (time.Duration, error) {
		return 0, fmt.Errorf("%w after %v", ErrStalled, StallLimit)
	})
}

// guard asks extend for more time whenever that has run out.
func (r *Root) guard(limit time.Duration, work func() error, abandoned func(), extend func() (time.Duration, error)) error {
	var claimed atomic.Bool // by whichever side is first to know the outcome
	result := make(chan error, 1)
	r.Tasks.Go(func() {
		err := ErrOutOfService
		if r.Healthy() {
			err = work()
		}
		if claimed.CompareAndSwap(false, true) {
			result <- err
		} else if abandoned != nil {
			abandoned()
		}
	})
	timer := time.NewTimer(limit)
	defer timer.Stop()
	for r.Healthy() {
		select {
		case err := <-result:
			return err
		case <-timer.C:
			if more, err := extend(); err != nil {
				r.Fail(err)
			} else {
				timer.Reset(more)
			}
		case <-r.ended:
		}
	}
	if claimed.CompareAndSwap(false, true) {
		return errAbandoned
	}
	return <-result
}

var errAbandoned = fmt.Errorf("%w: gave up waiting", ErrOutOfService)

// Abandoned reports whether err, from Guard, means that work may still run.
func Abandoned(err error) bool { return errors.Is(err, errAbandoned) }

// CheckPresent fails the root if its folders have been deleted.
func (r *Root) CheckPresent() error {
	for _, dir := range []*disk.File{r.Cache, r.Graveyard} {
		info, err := dir.Stat()
		if err == nil && !info.Linked {
			err = fmt.Errorf("%s was deleted", dir.Path())
		}
		if err != nil {
			return r.Check(err)
		}
	}
	return nil
}
