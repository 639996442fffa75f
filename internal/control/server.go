package control

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A Handler answers one line. Its result has no newline.
type Handler func(ctx context.Context, line string) (string, error)

// A Server is the answering end.
type Server struct {
	dir      *disk.File // nil for an abstract socket
	name     string
	socket   disk.Info
	listener net.Listener
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// Serve answers on the socket name in dir, which the caller has the sole right
// to. It lets in root, our own user and the user owner.
func Serve(dir *disk.File, name string, owner uint32, handle Handler) (s *Server, err error) {
	if err := dir.Unlink(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	err = at(dir, name, func(path string) (err error) {
		s, err = listen(path, func(uid uint32) bool { return uid == owner }, handle)
		return err
	})
	if err != nil {
		return nil, err
	}
	s.dir, s.name = dir, name
	if s.socket, err = dir.StatName(name); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Displaced reports whether the socket's name has been removed, or taken by another.
func (s *Server) Displaced() bool {
	now, err := s.dir.StatName(s.name)
	return errors.Is(err, fs.ErrNotExist) || err == nil && !now.SameFile(s.socket)
}

// ServeAbstract is Serve on a socket that has no place in a filesystem. With everyone it lets in any user; see Stranger.
func ServeAbstract(name string, everyone bool, handle Handler) (*Server, error) {
	return listen(name, func(uint32) bool { return everyone }, handle)
}

type peerKey struct{}

func isTrusted(uid uint32) bool { return uid == 0 || int(uid) == os.Geteuid() }

// Stranger returns who has sent a handler's line, unless that is root or our own user.
func Stranger(ctx context.Context) (peer unix.Ucred, ok bool) {
	peer, ok = ctx.Value(peerKey{}).(unix.Ucred)
	return peer, ok && !isTrusted(peer.Uid)
}

func listen(address string, admits func(uid uint32) bool, handle Handler) (*Server, error) {
	private := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var err error
		failure := raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(failure, err)
	}}
	listener, err := private.Listen(context.Background(), "unix", address)
	if err != nil {
		return nil, err
	}
	if l, ok := listener.(*net.UnixListener); ok {
		l.SetUnlinkOnClose(false) // by then its path may lead elsewhere
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{listener: listener, stop: stop}
	s.running.Go(func() {
		for ctx.Err() == nil {
			conn, err := listener.Accept()
			if err != nil {
				tasks.Wait(ctx.Done(), 100*time.Millisecond) // out of descriptors, or closed
			} else if who := peer(conn); isTrusted(who.Uid) || admits(who.Uid) {
				s.running.Go(func() { converse(context.WithValue(ctx, peerKey{}, who), conn, handle) })
			} else {
				_ = conn.Close()
			}
		}
	})
	return s, nil
}

func converse(ctx context.Context, conn net.Conn, handle Handler) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	// Reading goes on beside the handler, so that a hang-up ends its work.
	lines := make(chan string)
	go func() {
		defer close(lines)
		scanner := bufio.NewScanner(conn)
		scanner.Buffer(nil, maxRequest)
		for scanner.Scan() {
			select {
			case lines <- scanner.Text():
			case <-ctx.Done():
			}
		}
		if errors.Is(scanner.Err(), bufio.ErrTooLong) {
			_, _ = fmt.Fprintf(conn, "error %d the line is too long\n", unix.EOPNOTSUPP) // we hang up anyway
		}
		if hungUp(conn) {
			cancel()
		}
	}()
	for line := range lines {
		if _, err := fmt.Fprintln(conn, answer(ctx, line, handle)); err != nil {
			cancel()
		}
	}
}

func answer(ctx context.Context, line string, handle Handler) string {
	if line == pingRequest {
		return "ok"
	}
	result, err := handle(ctx, line)
	if err == nil {
		return strings.TrimSpace("ok " + result)
	}
	errno, ok := errors.AsType[unix.Errno](err)
	if !ok {
		errno = unix.EIO
	}
	return fmt.Sprintf("error %d %s", errno, logging.Printable(err.Error()))
}

// hungUp tells a peer that has gone from one that has only finished sending.
func hungUp(conn net.Conn) bool {
	_, err := conn.Write(nil)
	return err != nil
}

// Unlisten removes the socket, and hangs up on all.
func (s *Server) Unlisten() {
	if s.dir != nil && !s.Displaced() {
		_ = s.dir.Unlink(s.name) // the next server removes it if this fails
	}
	s.stop()
	_ = s.listener.Close()
}

// Close is Unlisten, and waits for the handlers.
func (s *Server) Close() {
	s.Unlisten()
	s.running.Wait()
}
