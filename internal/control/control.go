// Package control carries lines between a tool and a process on a cache root,
// over a Unix socket in the root.
//
// A request is one line. The answer is one line too: "ok", a space and any
// result, or "error", the errno's number and the reason.
package control

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// maxRequest bounds a line. It leaves room for an escaped path.
const maxRequest = 64 << 10

// An Error is a refusal by the other end.
type Error struct {
	Errno  unix.Errno
	Reason string
}

func (e Error) Error() string { return e.Reason }
func (e Error) Unwrap() error { return e.Errno }

// ErrNobody means that no process listens.
var ErrNobody = errors.New("nobody listens")

// at calls fn with a path to name that fits a socket address, however long the
// path of dir is.
func at(dir *disk.File, name string, fn func(path string) error) error {
	return dir.Control(func(fd int) error { return fn(disk.ProcPath(fd) + "/" + name) })
}

// A Conn is the asking end.
type Conn struct {
	mu     sync.Mutex
	conn   net.Conn
	reader *bufio.Reader
}

// Dial connects to the socket name in dir.
func Dial(dir *disk.File, name string) (*Conn, error) {
	var conn net.Conn
	err := at(dir, name, func(path string) (err error) {
		conn, err = net.Dial("unix", path)
		return err
	})
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ECONNREFUSED) {
		return nil, ErrNobody
	} else if errno, ok := errors.AsType[unix.Errno](err); ok {
		return nil, &fs.PathError{Op: "connect", Path: dir.Path() + "/" + name, Err: errno}
	} else if err != nil {
		return nil, err
	}
	return &Conn{conn: conn, reader: bufio.NewReader(conn)}, nil
}

// Ask sends a line, and returns the result.
func (c *Conn) Ask(ctx context.Context, line string) (string, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer context.AfterFunc(ctx, func() { _ = c.conn.Close() })()
	_, err := c.conn.Write([]byte(line + "\n"))
	var answer string
	if err == nil {
		answer, err = c.reader.ReadString('\n')
	}
	if ctx.Err() != nil {
		return "", ctx.Err()
	} else if err != nil {
		return "", fmt.Errorf("the other process hung up: %w", unix.ECONNRESET)
	}
	word, rest, _ := strings.Cut(strings.TrimSuffix(answer, "\n"), " ")
	if word == "ok" {
		return rest, nil
	}
	number, reason, _ := strings.Cut(rest, " ")
	errno, err := strconv.Atoi(number)
	if err != nil {
		return "", fmt.Errorf("cannot read the answer %q", answer)
	}
	return "", Error{unix.Errno(errno), reason}
}

// Wait returns when the other end hangs up, or ctx ends.
func (c *Conn) Wait(ctx context.Context) {
	defer context.AfterFunc(ctx, func() { _ = c.conn.Close() })()
	_, _ = c.reader.ReadByte() // nothing is ever sent unasked
}

// PID returns the process at the other end, or 0 if that cannot be seen.
func (c *Conn) PID() int { return int(peer(c.conn).Pid) }

// Close hangs up.
func (c *Conn) Close() error { return c.conn.Close() }

func peer(conn net.Conn) unix.Ucred {
	cred := unix.Ucred{Uid: ^uint32(0)}
	if conn, ok := conn.(*net.UnixConn); ok {
		if raw, err := conn.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { // on failure, the peer stays a stranger
				if got, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
					cred = *got
				}
			})
		}
	}
	return cred
}

// A Handler answers one line. Its result has no newline.
type Handler func(ctx context.Context, line string) (string, error)

// A Server is the answering end.
type Server struct {
	dir      *disk.File
	name     string
	listener net.Listener
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// Serve answers on the socket name in dir, which the caller has the sole right
// to. It lets in root, our own user and the user owner.
func Serve(dir *disk.File, name string, owner uint32, handle Handler) (*Server, error) {
	if err := dir.Unlink(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{dir: dir, name: name, stop: stop}
	private := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) }), err)
	}}
	err := at(dir, name, func(path string) (err error) {
		s.listener, err = private.Listen(ctx, "unix", path)
		return err
	})
	if err != nil {
		stop()
		return nil, err
	}
	if l, ok := s.listener.(*net.UnixListener); ok {
		l.SetUnlinkOnClose(false) // by then its path may lead elsewhere
	}
	s.running.Go(func() {
		for ctx.Err() == nil {
			conn, err := s.listener.Accept()
			if err != nil {
				pause(ctx) // out of descriptors, or closed
			} else if uid := peer(conn).Uid; uid == 0 || uid == owner || int(uid) == os.Geteuid() {
				s.running.Go(func() { converse(ctx, conn, handle) })
			} else {
				_ = conn.Close()
			}
		}
	})
	return s, nil
}

func pause(ctx context.Context) { tasks.Wait(ctx.Done(), 100*time.Millisecond) }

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
		result, err := handle(ctx, line)
		answer := strings.TrimSpace("ok " + result)
		if err != nil {
			errno, ok := errors.AsType[unix.Errno](err)
			if !ok {
				errno = unix.EIO
			}
			answer = fmt.Sprintf("error %d %s", errno, logging.Printable(err.Error()))
		}
		if _, err := fmt.Fprintln(conn, answer); err != nil {
			cancel()
		}
	}
}

// hungUp tells a peer that has gone from one that has only finished sending.
func hungUp(conn net.Conn) bool {
	_, err := conn.Write(nil)
	return err != nil
}

// Close removes the socket, hangs up on all, and waits for the handlers.
func (s *Server) Close() {
	_ = s.dir.Unlink(s.name) // the next server removes it if this fails
	s.stop()
	_ = s.listener.Close()
	s.running.Wait()
}
