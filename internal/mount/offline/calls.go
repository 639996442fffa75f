package offline

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// The source is offline, and a call was not made, or was given up on.
var (
	errOffline = fmt.Errorf("offline: %w", source.ErrAway)
	errCutOff  = fmt.Errorf("it may yet be carried out: %w", errOffline)
)

// ask runs call unless the source is offline, and waits for it until it is. A result
// that comes too late goes to undo, which may be nil.
func ask[T any](ctx context.Context, w *watch, call func(context.Context) (T, error), undo func(T)) (none T, _ error) {
	phase := w.phase.Load()
	switch phase.State {
	case Offline:
		return none, errOffline
	case Refused:
		return call(ctx)
	}
	type outcome struct {
		value T
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var claimed atomic.Bool // by whichever side is first to know the outcome
	done := make(chan outcome, 1)
	go func() {
		tasks.GrowStack()
		value, err := call(ctx)
		if claimed.CompareAndSwap(false, true) {
			done <- outcome{value, err}
		} else if err == nil && undo != nil {
			undo(value)
		}
	}()
	slow := time.NewTicker(w.slow())
	defer slow.Stop()
	for outage := phase.outage; ; {
		select {
		case o := <-done:
			if w.blames(ctx, phase, o.err) {
				return none, errCutOff
			}
			return o.value, o.err
		case <-slow.C:
			if w.heard.Silence() >= w.slow()/2 {
				w.suspect()
			}
		case <-outage:
			if outage = nil; claimed.CompareAndSwap(false, true) {
				return none, errCutOff
			}
		}
	}
}

// blames reports whether err, of a call that began in phase, is down to an outage.
func (w *watch) blames(ctx context.Context, phase *Phase, err error) bool {
	switch {
	case source.IsOutage(err), isRefusal(err) && w.oneLogin:
	case isRefusal(err) && !w.doubting.Swap(true): // where each user has rights of their own, those are common, and share a probe
		time.AfterFunc(w.slow()-w.heard.Silence(), func() {
			w.doubting.Store(false)
			w.suspect()
		})
		return false
	default:
		return false
	}
	select {
	case <-w.suspect():
	case <-phase.outage:
	case <-ctx.Done():
	}
	return tasks.Closed(phase.outage)
}

func isRefusal(err error) bool {
	failure, _ := errors.AsType[*source.Failure](err)
	return errors.Is(err, unix.EACCES) || errors.Is(err, unix.EKEYEXPIRED) || failure != nil && failure.Refused
}

// do is ask for a call that returns nothing.
func (w *watch) do(ctx context.Context, call func(context.Context) error) error {
	_, err := ask(ctx, w, func(ctx context.Context) (struct{}, error) { return struct{}{}, call(ctx) }, nil)
	return err
}

// change is ask for a call that changes the source. While that is offline, it gives EROFS.
func change[T any](ctx context.Context, w *watch, call func(context.Context) (T, error), undo func(T)) (none T, _ error) {
	value, err := ask(ctx, w, func(ctx context.Context) (T, error) {
		w.stragglers.Add()
		defer w.stragglers.Done()
		return call(ctx)
	}, undo)
	if errors.Is(err, errOffline) && !errors.Is(err, errCutOff) {
		err = unix.EROFS
	}
	return value, err
}

// finish runs a call that must be made whatever the state, such as a close. In an outage, it does not wait.
func (w *watch) finish(call func() error) error {
	once := sync.OnceValue(call)
	err := w.do(context.Background(), func(context.Context) error { return once() })
	if errors.Is(err, errOffline) {
		go func() { _ = once() }() // all that was written has been flushed, or has failed
		return nil
	}
	return err
}
