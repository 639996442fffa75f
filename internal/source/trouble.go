package source

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A Failure is an errno, with a reason that the errno alone would hide from the operator.
type Failure struct {
	Errno  unix.Errno
	Reason string
}

// Fail returns a Failure.
func Fail(errno unix.Errno, format string, args ...any) error {
	return &Failure{errno, fmt.Sprintf(format, args...)}
}

func (f *Failure) Error() string { return f.Reason }
func (f *Failure) Unwrap() error { return f.Errno }

// At most logBurst troubles are logged in each logPeriod, and none twice in a row.
const logBurst, logPeriod = 10, time.Minute

// Troubles logs what goes wrong at a source, and keeps the last for status. It is safe for concurrent use.
type Troubles struct {
	Log *slog.Logger

	mu     sync.Mutex // guards the rest
	last   Trouble
	period time.Time // when it began
	logged int       // in that period
}

// A Trouble is one thing that has gone wrong. Its JSON is part of "status --json".
type Trouble struct {
	Reason string    `json:"reason"`
	At     time.Time `json:"at"`
}

// Note takes any error of a source, and reports it if it has a reason beyond its errno.
func (t *Troubles) Note(err error) {
	_, hasErrno := errors.AsType[unix.Errno](err)
	if _, hasReason := errors.AsType[*Failure](err); err == nil || hasErrno && !hasReason {
		return
	}
	now := Trouble{err.Error(), time.Now()}
	t.mu.Lock()
	repeats := now.Reason == t.last.Reason
	if t.last = now; now.At.Sub(t.period) > logPeriod {
		t.period, t.logged, repeats = now.At, 0, false
	}
	if !repeats {
		t.logged++
	}
	due := !repeats && t.logged <= logBurst
	if t.mu.Unlock(); due {
		t.Log.Warn("source failed", "cause", now.Reason)
	}
}

// Last returns the last trouble, or nil if there has been none.
func (t *Troubles) Last() *Trouble {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.last.Reason == "" {
		return nil
	}
	return new(t.last)
}
