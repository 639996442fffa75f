package sftp

import (
	"cmp"
	"context"
	"errors"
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
	unanswered *semaphore.Weighted // bytes of reads

	top string

	// What the server has turned out to be like.
	noLstat, followsLinks atomic.Bool
	edits                 atomic.Pointer[bool] // see editsFiles
}

func (s *session) lost() bool { return tasks.Closed(s.Ended()) }

// A link is the connection to a server, which it makes again whenever it drops.
type link struct {
	ssh      *ssh
	top      string // absolute, with no symlink
	troubles *source.Troubles
	open     context.Context
	close    context.CancelFunc
	changed  tasks.Signal

	mu      sync.Mutex // guards the rest
	current *session
	down    error // why there is none that works
	refused bool  // so there is no point in waiting for one
}

func (l *link) dial(options ...string) (*session, error) {
	client, ended, err := l.ssh.login(l.open, options...)
	if err != nil {
		return nil, err
	}
	return &session{Client: client, ended: ended, top: l.top, unanswered: semaphore.NewWeighted(maxUnanswered)}, nil
}

func (l *link) set(s *session, down error, refused bool) {
	l.mu.Lock()
	l.current, l.down, l.refused = s, down, refused
	l.mu.Unlock()
	if l.changed.Broadcast(); l.open.Err() == nil {
		l.troubles.Note(down)
	}
}

// keep replaces the session s when it ends, and then each one after it.
func (l *link) keep(s *session) {
	server := l.ssh.address.login()
	for pause := firstPause; ; {
		began := time.Now()
		l.set(nil, source.Fail(source.ErrAway, "lost the connection to %s: %v", server, <-s.ended), false)
		if time.Since(began) > lastPause {
			pause = firstPause
		}
		refusalPause := firstRefusalPause
		for wait := pause; ; {
			if tasks.Wait(l.open.Done(), wait) {
				return
			}
			pause = min(2*pause, lastPause)
			var err error
			if s, err = l.dial("-oBatchMode=yes"); err == nil { // nobody is there to answer a prompt
				break
			} else if isRefusal(err) {
				wait, refusalPause = refusalPause, min(3*refusalPause, lastRefusalPause)
				l.set(nil, source.Fail(source.ErrAway, "%s refuses a new login: %v; the next try is in %v, or mount again", server, err, wait), true)
			} else {
				wait = pause
				l.set(nil, source.Fail(source.ErrAway, "cannot reconnect to %s: %v", server, err), false)
			}
		}
		l.set(s, nil, false)
		l.troubles.Log.Info("reconnected", "server", server)
	}
}

func (l *link) isUp() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current != nil && !l.current.lost()
}

// session waits for a session that works.
func (l *link) session(ctx context.Context) (*session, error) {
	var timeout <-chan time.Time
	for {
		changed := l.changed.Next()
		l.mu.Lock()
		s, down, refused := l.current, l.down, l.refused
		l.mu.Unlock()
		switch {
		case s != nil && !s.lost():
			return s, nil
		case refused:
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
			return nil, cmp.Or(down, error(source.ErrAway))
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
