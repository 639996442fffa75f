package sftp

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pkg/sftp"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// The pause between tries to reconnect doubles from the first to the last.
	firstPause = 100 * time.Millisecond
	lastPause  = 10 * time.Second
	// patience is how long a call waits for the connection to come back.
	patience = 2 * time.Minute
)

const (
	// maxUnanswered is how many bytes may be asked for at once. ssh's window lets
	// only 2 MiB travel; the rest would queue ahead of every other answer.
	maxUnanswered = 2 << 20
	// pipeSize gives ssh room to pass on a burst. What it must hold back goes in a
	// buffer that it copies each time it grows, which slows a transfer to a crawl.
	pipeSize = 1 << 20
)

// A session is one run of ssh.
type session struct {
	*sftp.Client
	ended chan struct{}

	mu       sync.Mutex
	lastWord string // the last line that ssh has printed

	unanswered *semaphore.Weighted // bytes of reads
}

func (s *session) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if text := strings.TrimSpace(string(p)); text != "" {
		s.lastWord = text[strings.LastIndexByte(text, '\n')+1:]
	}
	return len(p), nil
}

func (s *session) cause(fallback string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return errors.New(cmp.Or(s.lastWord, fallback))
}

// lost reports whether err came of the session's end.
func (s *session) lost(err error) bool {
	if _, answered := errors.AsType[*sftp.StatusError](err); err == nil || answered || isAnswer(err) {
		return false
	}
	return errors.Is(err, sftp.ErrSSHFxConnectionLost) || tasks.Wait(s.ended, time.Second)
}

// A link is the connection to a server, which it makes again whenever it drops.
type link struct {
	command []string // ssh and its own options
	address Address
	log     *slog.Logger
	open    context.Context
	close   context.CancelFunc
	changed tasks.Signal

	mu      sync.Mutex
	current *session
}

func (l *link) dial(options ...string) (*session, error) {
	cmd := exec.CommandContext(l.open, l.command[0], slices.Concat(l.command[1:], options, l.address.args())...)
	s := &session{unanswered: semaphore.NewWeighted(maxUnanswered), ended: make(chan struct{})}
	cmd.Stderr, cmd.WaitDelay = s, time.Second
	in, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("%w; install OpenSSH's client", err)
	}
	if pipe, ok := out.(*os.File); ok {
		if raw, err := pipe.SyscallConn(); err == nil { // all this is only for speed
			_ = raw.Control(func(fd uintptr) { _, _ = unix.FcntlInt(fd, unix.F_SETPIPE_SZ, pipeSize) })
		}
	}
	if s.Client, err = sftp.NewClientPipe(bufio.NewReaderSize(out, pipeSize), in, sftp.UseConcurrentWrites(true)); err != nil {
		defer time.AfterFunc(time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait() // what it has printed says more than its status
		return nil, s.cause(err.Error())
	}
	go func() {
		defer close(s.ended)
		_ = s.Wait()
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}()
	return s, nil
}

// keep holds s as the session, and then each one after it.
func (l *link) keep(s *session) {
	for {
		l.mu.Lock()
		l.current = s
		l.mu.Unlock()
		l.changed.Broadcast()
		if <-s.ended; tasks.Wait(l.open.Done(), firstPause) {
			return
		}
		l.log.Warn("lost the connection; reconnecting", "server", l.address.login(), "cause", s.cause("it was closed"))
		for pause := firstPause; ; pause = min(2*pause, lastPause) {
			var err error
			if s, err = l.dial("-oBatchMode=yes"); err == nil { // nobody is there to answer a prompt
				break
			}
			if l.log.Debug("cannot reconnect", "cause", err); tasks.Wait(l.open.Done(), pause) {
				return
			}
		}
		l.log.Info("reconnected", "server", l.address.login())
	}
}

// session waits for a session other than dead.
func (l *link) session(ctx context.Context, dead *session) (*session, error) {
	var timeout <-chan time.Time
	for {
		changed := l.changed.Next()
		l.mu.Lock()
		s := l.current
		l.mu.Unlock()
		if s != nil && s != dead && !tasks.Closed(s.ended) {
			return s, nil
		} else if timeout == nil {
			timeout = time.After(patience)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-l.open.Done():
			return nil, source.ErrAway
		case <-timeout:
			return nil, source.ErrAway
		}
	}
}

// repeat runs a call that changes nothing, on as many sessions as it takes.
func (l *link) repeat(ctx context.Context, call func(*session) error) (err error) {
	var s *session
	for range 5 { // a call may be what kills them
		if s, err = l.session(ctx, s); err != nil {
			return err
		}
		if err = call(s); !s.lost(err) {
			return errnoOf(err)
		}
	}
	return source.ErrAway
}

// once runs a call that must not be repeated: the server may have carried it out.
func (l *link) once(ctx context.Context, call func(*session) error) error {
	s, err := l.session(ctx, nil)
	if err != nil {
		return err
	}
	if err = call(s); s.lost(err) {
		return source.ErrAway
	}
	return errnoOf(err)
}
