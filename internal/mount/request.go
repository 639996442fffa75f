package mount

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// deathPoll is how often a caller that got a signal is checked for being killed.
	deathPoll = 50 * time.Millisecond
	// unknownPIDPatience is how long one that we cannot see waits after a signal.
	unknownPIDPatience = 5 * time.Second
	// maxAsking bounds the threads that a hung source can hold.
	maxAsking = 2048
)

// A request is what outlives go-fuse's buffer of one.
type request struct {
	signalled <-chan struct{}
	node      uint64
	caller    fuse.Caller
	opcode    uint32
	arrived   time.Time
	umask     uint32
	// as, if not nil, is whom the request is for, in place of its caller.
	as *source.Credentials
	// unsignalled says that the kernel will not tell us of a signal, though its caller waits.
	unsignalled bool
	since       time.Time // when its caller was first seen to have a signal
}

func newRequest(cancel <-chan struct{}, h *fuse.InHeader) request {
	return request{signalled: cancel, node: h.NodeId, caller: h.Caller, opcode: h.Opcode, arrived: time.Now()}
}

func (req request) masked(umask uint32) request {
	req.umask = umask
	return req
}

// ask runs work for the node that req is about, and waits until it is done or
// the caller is killed. In that case, undo (if not nil) gets what work returns.
//
// A signal that the caller survives changes nothing: programs do not expect
// EINTR from a file, and the Go runtime signals its threads all the time.
func ask[T any](s *server, req request, work func(context.Context, *vfs.Node) (T, error), undo func(T)) (T, fuse.Status) {
	type outcome struct {
		value T
		err   error
	}
	var none T
	n, release := s.fs.Use(req.node)
	if n == nil {
		return none, fuse.Status(unix.ESTALE)
	}
	ctx, cancel := context.WithCancel(s.context(req))
	defer cancel()
	var claimed atomic.Bool // by whichever side is first to know the outcome
	done := make(chan outcome, 1)
	go func() {
		defer release()
		var o outcome
		tasks.GrowStack()
		select {
		case s.asking <- struct{}{}:
			o.value, o.err = work(ctx, n)
			<-s.asking
		case <-ctx.Done():
			o.err = ctx.Err()
		}
		if claimed.CompareAndSwap(false, true) {
			done <- o
		} else if o.err == nil && undo != nil {
			undo(o.value)
		}
	}()
	var poll <-chan time.Time
	if req.unsignalled {
		poll = time.After(deathPoll)
	}
	for signalled := req.signalled; ; {
		select {
		case o := <-done:
			return o.value, s.status(o.err)
		case <-signalled:
			signalled = nil
		case <-poll:
		case <-s.running.Done():
		}
		if s.abandoned(&req) && claimed.CompareAndSwap(false, true) {
			return none, s.abandonment()
		}
		poll = time.After(deathPoll)
	}
}

// do is ask for work that returns nothing.
func (s *server) do(req request, work func(context.Context, *vfs.Node) error) fuse.Status {
	_, status := ask(s, req, func(ctx context.Context, n *vfs.Node) (struct{}, error) { return struct{}{}, work(ctx, n) }, nil)
	return status
}

// context says whom a request is for.
func (s *server) context(req request) context.Context {
	caller := vfs.Caller{Walker: nametree.Walker{Thread: req.caller.Pid, Arrived: req.arrived}, Umask: req.umask, Credentials: req.as}
	if req.as == nil && s.fs.Guard != (vfs.Guard{}) {
		caller.Credentials = s.callers.credentials(req.caller)
	}
	return s.fs.Context(s.running, caller)
}

// abandoned reports whether nobody is left to take the answer to a request
// whose caller got a signal.
func (s *server) abandoned(req *request) bool {
	if req.since.IsZero() {
		req.since = time.Now()
	}
	dying, visible := s.callers.isDying(req.caller.Pid)
	// A caller in another PID namespace may be alive, and repeat its call.
	return s.running.Err() != nil || dying ||
		!visible && !req.unsignalled && slices.Contains(repeatable, req.opcode) && time.Since(req.since) > unknownPIDPatience
}

// repeatable are the opcodes that change nothing: LOOKUP, GETATTR, READLINK,
// OPEN, READ, STATFS, GETXATTR, LISTXATTR, OPENDIR, READDIR, ACCESS, READDIRPLUS.
var repeatable = []uint32{1, 3, 5, 14, 15, 17, 22, 23, 27, 28, 34, 44}

func (s *server) abandonment() fuse.Status {
	if s.running.Err() != nil {
		return fuse.Status(unix.ENOTCONN)
	}
	return fuse.EINTR
}

// status turns the result of a request into its answer.
func (s *server) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if s.running.Err() == nil && !errors.Is(err, context.Canceled) {
		s.troubles.Note(err)
	}
	errno, ok := errors.AsType[unix.Errno](err)
	switch {
	case !ok && s.running.Err() != nil:
		errno = unix.ENOTCONN
	case !ok:
		errno = unix.EIO
	case errno == unix.ENOSYS: // would make the kernel stop sending the operation
		errno = unix.EOPNOTSUPP
	case errno == unix.ENOTCONN: // would make this mount look dead
		errno = source.ErrAway
	}
	return fuse.Status(errno)
}
