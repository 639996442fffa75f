// Package control carries lines between a tool and a process on a cache root,
// over a Unix socket.
//
// A request is one line. The answer is one line too: "ok", a space and any
// result, or "error", the errno's number and the reason.
package control

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// maxRequest bounds a line. It leaves room for a batch of paths.
const maxRequest = 8 << 20

// An Error is a refusal by the other end.
type Error struct {
	Errno  unix.Errno
	Reason string
}

func (e Error) Error() string { return e.Reason }
func (e Error) Unwrap() error { return e.Errno }

// Reasons for which there is no answer.
var (
	ErrNobody  = errors.New("nobody listens")
	ErrStopped = errors.New("it does not answer, and may be stopped")
)

// pingRequest is answered without the handler, so only a process that does not run is slow to.
const pingRequest = "ping"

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
	} else if errors.Is(err, unix.EAGAIN) { // its backlog is full
		return nil, ErrStopped
	} else if errno, ok := errors.AsType[unix.Errno](err); ok {
		return nil, &fs.PathError{Op: "connect", Path: dir.Path() + "/" + name, Err: errno}
	} else if err != nil {
		return nil, err
	}
	return &Conn{conn: conn, reader: bufio.NewReader(conn)}, nil
}

// DialAbstract connects to a socket that has no place in a filesystem.
func DialAbstract(name string) (*Conn, error) {
	conn, err := net.Dial("unix", name)
	if err != nil {
		return nil, ErrNobody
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

// Ping returns nil if the other process runs. After ErrStopped, c is of no more use.
func (c *Conn) Ping(ctx context.Context, patience time.Duration) error {
	const step = 50 * time.Millisecond
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for range patience / step { // in steps, so that time in which we were stopped ourselves does not count
			if tasks.Wait(ctx.Done(), step) {
				return
			}
		}
		cancel(ErrStopped)
	}()
	_, err := c.Ask(ctx, pingRequest)
	if _, refused := errors.AsType[Error](err); err == nil || refused { // as it is by an older release
		return nil
	}
	return cmp.Or(context.Cause(ctx), err)
}

// Wait returns when the other end hangs up, ctx ends or limit has passed.
func (c *Conn) Wait(ctx context.Context, limit time.Duration) {
	defer context.AfterFunc(ctx, func() { _ = c.conn.Close() })()
	_ = c.conn.SetReadDeadline(time.Now().Add(limit)) // it fails only once closed
	_, _ = c.reader.ReadByte()                        // nothing is ever sent unasked
	_ = c.conn.SetReadDeadline(time.Time{})
}

// PID returns the process at the other end, or 0 if that cannot be seen.
func (c *Conn) PID() int { return int(peer(c.conn).Pid) }

// UID returns the user at the other end.
func (c *Conn) UID() int { return int(peer(c.conn).Uid) }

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
