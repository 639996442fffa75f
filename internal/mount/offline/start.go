package offline

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An Opener has the ways to one source.
type Opener struct {
	// Connect reaches it. With unattended, that waits for no person.
	Connect func(ctx context.Context, unattended bool) (source.Source, error)
	// Check, if not nil, returns an outage if what has been reached only stands where the last source did.
	Check func(last, now source.Info) error
	// Resume returns it without reaching it, or an error if it is not the source that info has described.
	Resume func(ctx context.Context, info source.Info, away error) (source.Source, error)
}

// Open returns the source. If that is one of past and is away, or silent until deadline, it says why in opts.
func (o Opener) Open(ctx context.Context, past []source.Info, opts *Options, deadline time.Time) (source.Source, error) {
	if len(past) > 0 {
		live, err := o.connectBy(ctx, deadline, opts.After)
		if err == nil && o.Check == nil {
			return live, nil
		} else if err == nil {
			if err = o.Check(past[0], live.Info()); err == nil {
				return live, nil
			}
			_ = live.Close() // it is unused
		}
		// A folder is missing if the filesystem that it is on is.
		for i := 0; i < len(past) && (source.IsOutage(err) || past[i].Local != "" && source.IsGone(err)); i++ {
			if resumed, other := o.Resume(ctx, past[i], asOutage(err)); other == nil {
				opts.Away = asOutage(err)
				return resumed, nil
			}
		}
	}
	live, err := o.Connect(ctx, false)
	if source.IsOutage(err) {
		err = fmt.Errorf("%w; --offline cannot stand in, since this cache has nothing from an earlier such mount", err)
	}
	return live, err
}

// asOutage returns the cause of a failure to connect, without the advice that comes with it.
func asOutage(err error) error {
	if failure, ok := errors.AsType[*source.Failure](err); ok {
		return failure
	}
	errno, _ := errors.AsType[unix.Errno](err)
	return source.Fail(source.ErrAway, "%v", errno)
}

func (o Opener) connectBy(ctx context.Context, deadline time.Time, after time.Duration) (source.Source, error) {
	type outcome struct {
		live source.Source
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := make(chan outcome)
	go func() {
		live, err := o.Connect(ctx, true)
		select {
		case done <- outcome{live, err}:
		case <-ctx.Done():
			if err == nil {
				_ = live.Close() // it is unused
			}
		}
	}()
	select {
	case result := <-done:
		return result.live, result.err
	case <-time.After(time.Until(deadline)):
		return nil, Silent(after)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
