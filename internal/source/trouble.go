package source

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A Failure is an errno, with a reason that the errno alone would hide from the operator.
type Failure struct {
	Errno  unix.Errno
	Reason string
	// Refused says that the server is there, and will not let us in.
	Refused bool
}

// Fail returns a Failure.
func Fail(errno unix.Errno, format string, args ...any) error {
	return &Failure{Errno: errno, Reason: fmt.Sprintf(format, args...)}
}

// outages are the errors that the kernel's clients, sshfs and our own give for a server that they cannot reach.
var outages = []unix.Errno{
	ErrAway, unix.EIO, unix.ENOTCONN, unix.ETIMEDOUT, unix.EAGAIN, unix.ENODEV, unix.EPIPE,
	unix.ECONNABORTED, unix.ECONNRESET, unix.ECONNREFUSED, unix.EHOSTUNREACH, unix.ENETUNREACH, unix.ENETDOWN,
}

// IsOutage reports whether err, if a Probe gives it, means that the server is away.
func IsOutage(err error) bool {
	failure, _ := errors.AsType[*Failure](err)
	errno, _ := errors.AsType[unix.Errno](err)
	return slices.Contains(outages, errno) && (failure == nil || !failure.Refused)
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
