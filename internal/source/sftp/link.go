package sftp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// The pause between tries to reconnect doubles from the first to the last. It starts
	// over once a session has lasted as long as the last.
	firstPause, lastPause = 100 * time.Millisecond, 10 * time.Second
	// After a refused login it triples instead. Servers ban those who fail five times in ten minutes.
	firstRefusalPause, lastRefusalPause = 20 * time.Second, 10 * time.Minute
	// patience is how long a call waits for the connection to come back.
	patience = 2 * time.Minute
	// maxUnanswered is how many bytes may be asked for at once. ssh's window lets
	// only 2 MiB travel; the rest would queue ahead of every other answer.
	maxUnanswered = 2 << 20
)

// A session is one run of ssh.
type session struct {
	*wire.Client
	ended      <-chan error
	hangUp     func()
	unanswered *semaphore.Weighted // bytes of reads

	top string

	// What the server has turned out to be like.
	noLstat, followsLinks atomic.Bool
	edits                 atomic.Pointer[bool] // see editsFiles
}

func (s *session) lost() bool { return tasks.Closed(s.Ended()) }

// A link is the connection to a server, which it makes again whenever it drops.
type link struct {
	ssh       *ssh
	top       string // absolute, with no symlink
	troubles  *source.Troubles
	impatient bool
	open      context.Context
	close     context.CancelFunc
	changed   tasks.Signal

	pause time.Duration // before the next try to reconnect

	mu      sync.Mutex // guards the rest
	current *session
	down    *source.Failure // why there is none that works
	tried   bool            // to reconnect, since there was one
}

func (l *link) dial(unattended bool) (*session, *source.Failure) {
	var options []string
	if unattended {
		options = []string{"-oBatchMode=yes"}
	}
	if unattended && l.impatient {
		options = append(options, "-oConnectTimeout=10")
	}
	ctx, hangUp := context.WithCancel(l.open)
	client, ended, err := l.ssh.login(ctx, options...)
	if err != nil {
		hangUp()
		return nil, &source.Failure{Errno: source.ErrAway, Reason: err.Error(), Refused: isRefusal(err)}
	}
	return &session{Client: client, ended: ended, hangUp: hangUp, top: l.top, unanswered: semaphore.NewWeighted(maxUnanswered)}, nil
}

// set makes s the session, or if that is nil, says why there is none.
func (l *link) set(s *session, down *source.Failure) {
	l.mu.Lock()
	l.current, l.down, l.tried = s, down, l.current == nil && s == nil
	l.mu.Unlock()
	if l.changed.Broadcast(); down != nil && l.open.Err() == nil {
		l.troubles.Note(down)
	}
}

// keep replaces the session s when it ends, and then each one after it.
func (l *link) keep(s *session) {
	for {
		began := time.Now()
		l.set(nil, &source.Failure{Errno: source.ErrAway, Reason: fmt.Sprintf("lost the connection to %s: %v", l.ssh.address.login(), <-s.ended)})
		if s.hangUp(); time.Since(began) > lastPause {
			l.pause = 0
		}
		if s = l.reconnect(); s == nil {
			return
		}
		l.set(s, nil)
	}
}

// reconnect returns a new session, or nil once the link is closed.
func (l *link) reconnect() *session {
	server, refusalPause := l.ssh.address.login(), firstRefusalPause
	l.pause = max(l.pause, firstPause)
	for wait := l.pause; !tasks.Wait(l.open.Done(), wait); {
		l.pause = min(2*l.pause, lastPause)
		s, failure := l.dial(true) // nobody is there to answer a prompt
		switch {
		case failure == nil:
			l.troubles.Log.Info("reconnected", "server", server)
			return s
		case failure.Refused:
			wait, refusalPause = refusalPause, min(3*refusalPause, lastRefusalPause)
			failure.Reason = fmt.Sprintf("%s refuses a new login: %v; the next try is in %v, or mount again", server, failure, wait)
		default:
			wait, failure.Reason = l.pause, fmt.Sprintf("cannot reconnect to %s: %v", server, failure)
		}
		l.set(nil, failure)
	}
	return nil
}

func (l *link) isUp() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current != nil && !l.current.lost()
}

// session waits for a session that works.
func (l *link) session(ctx context.Context) (*session, error) { return l.await(ctx, true) }

// sessionOrCause is session, but waits for no more than the first try to reconnect.
func (l *link) sessionOrCause(ctx context.Context) (*session, error) { return l.await(ctx, false) }

func (l *link) await(ctx context.Context, patient bool) (*session, error) {
	var timeout <-chan time.Time
	for {
		changed := l.changed.Next()
		l.mu.Lock()
		s, down, tried := l.current, l.down, l.tried
		l.mu.Unlock()
		switch {
		case s != nil && !s.lost():
			return s, nil
		case tried && (down.Refused || !patient):
			return nil, down
		case timeout == nil:
			timeout = time.After(patience)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-l.open.Done():
			return nil, source.ErrAway
		case <-timeout:
			return nil, cmp.Or(down, &source.Failure{Errno: source.ErrAway, Reason: "lost the connection"})
		}
	}
}

// repeat runs a call that changes nothing, on as many sessions as it takes.
func (l *link) repeat(ctx context.Context, call func(*session) error) error {
	for range 5 { // a call may be what kills them
		if err := l.once(ctx, call); !errors.Is(err, errCutOff) {
			return err
		}
	}
	return errCutOff
}

var errCutOff = source.Fail(source.ErrAway, "the connection was lost in the middle of a call")

// once runs a call that must not be repeated: the server may have carried it out.
func (l *link) once(ctx context.Context, call func(*session) error) error {
	s, err := l.session(ctx)
	if err != nil {
		return err
	}
	return errnoOf(call(s))
}
