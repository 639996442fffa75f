package mount

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

const (
	// deathPoll is how often a caller that got a signal is checked for being killed.
	deathPoll = 50 * time.Millisecond
	// strangerPatience is how long one that we cannot see waits after a signal.
	strangerPatience = 5 * time.Second
	// maxAsking bounds the threads that a hung source can hold.
	maxAsking = 2048
)

// A request is what outlives go-fuse's buffer of one.
type request struct {
	signalled <-chan struct{}
	node      uint64
	caller    fuse.Caller
	umask     uint32
	opening   bool
	opcode    uint32
	since     time.Time // when its caller was first seen to have a signal
}

func newRequest(cancel <-chan struct{}, h *fuse.InHeader) request {
	return request{signalled: cancel, node: h.NodeId, caller: h.Caller, opcode: h.Opcode}
}

func (req request) masked(umask uint32) request {
	req.umask = umask
	return req
}

// ask runs work for the face that req is about, and waits until it is done or
// the caller is killed. In that case, undo (if not nil) gets what work returns.
//
// A signal that the caller survives changes nothing: programs do not expect
// EINTR from a file, and the Go runtime signals its threads all the time.
func ask[T any](fs *filesystem, req request, work func(context.Context, *face) (T, error), undo func(T)) (T, fuse.Status) {
	type outcome struct {
		value T
		err   error
	}
	var none T
	fc := fs.tree.face(req.node)
	if fc == nil {
		return none, fuse.Status(unix.ESTALE)
	}
	ctx, cancel := context.WithCancel(fs.context(req))
	defer cancel()
	var claimed atomic.Bool // by whichever side is first to know the outcome
	done := make(chan outcome, 1)
	go func() {
		var o outcome
		select {
		case fs.asking <- struct{}{}:
			o.value, o.err = work(ctx, fc)
			<-fs.asking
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
	for signalled := req.signalled; ; {
		select {
		case o := <-done:
			return o.value, fs.status(req, o.err)
		case <-signalled:
			signalled = nil
		case <-poll:
		case <-fs.running.Done():
		}
		if fs.abandoned(&req) && claimed.CompareAndSwap(false, true) {
			return none, fs.abandonment()
		}
		poll = time.After(deathPoll)
	}
}

// do is ask for work that returns nothing.
func (fs *filesystem) do(req request, work func(context.Context, *face) error) fuse.Status {
	_, status := ask(fs, req, func(ctx context.Context, fc *face) (struct{}, error) { return struct{}{}, work(ctx, fc) }, nil)
	return status
}

// context tells the source whom a request is for.
func (fs *filesystem) context(req request) context.Context {
	caller := source.Caller{Umask: req.umask}
	if fs.shared && req.caller.Uid != 0 && os.Geteuid() == 0 {
		caller.Credentials = func() source.Credentials { return credentialsOf(req.caller) }
	} else if req.umask == 0 {
		return fs.running
	}
	return source.WithCaller(fs.running, caller)
}

// credentialsOf adds the groups, which FUSE leaves out. A caller that we cannot
// see gets none.
func credentialsOf(caller fuse.Caller) source.Credentials {
	creds := source.Credentials{UID: int(caller.Uid), GID: int(caller.Gid)}
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", caller.Pid))
	if uids := strings.Fields(statusField(status, "Uid")); !slices.Contains(uids, strconv.Itoa(creds.UID)) {
		return creds // the ID has gone to another process
	}
	for word := range strings.FieldsSeq(statusField(status, "Groups")) {
		if gid, err := strconv.Atoi(word); err == nil {
			creds.Groups = append(creds.Groups, gid)
		}
	}
	return creds
}

// abandoned reports whether nobody is left to take the answer to a request
// whose caller got a signal.
func (fs *filesystem) abandoned(req *request) bool {
	if req.since.IsZero() {
		req.since = time.Now()
	}
	dying, visible := isDying(req.caller.Pid)
	// A caller in another PID namespace may be alive, and repeat its call.
	return fs.running.Err() != nil || dying ||
		!visible && slices.Contains(repeatable, req.opcode) && time.Since(req.since) > strangerPatience
}

// repeatable are the opcodes that change nothing: LOOKUP, GETATTR, READLINK,
// OPEN, READ, STATFS, GETXATTR, LISTXATTR, OPENDIR, READDIR, ACCESS, READDIRPLUS.
var repeatable = []uint32{1, 3, 5, 14, 15, 17, 22, 23, 27, 28, 34, 44}

func (fs *filesystem) abandonment() fuse.Status {
	if fs.running.Err() != nil {
		return fuse.Status(unix.ENOTCONN)
	}
	return fuse.EINTR
}

// isDying reports whether a thread has a fatal signal pending, which the kernel
// shows as SIGKILL whichever it was.
func isDying(tid uint32) (dying, visible bool) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", tid))
	if err != nil {
		return false, false
	}
	for _, field := range []string{"SigPnd", "ShdPnd"} {
		if set, err := strconv.ParseUint(statusField(status, field), 16, 64); err == nil && set&(1<<(unix.SIGKILL-1)) != 0 {
			return true, true
		}
	}
	return false, true
}

// statusField returns one value from a /proc/PID/status.
func statusField(status []byte, name string) string {
	_, rest, _ := bytes.Cut(status, []byte("\n"+name+":"))
	value, _, _ := bytes.Cut(rest, []byte("\n"))
	return string(bytes.TrimSpace(value))
}

// status turns the result of a request into its answer.
func (fs *filesystem) status(req request, err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	errno, ok := errors.AsType[unix.Errno](err)
	switch {
	case !ok && fs.running.Err() != nil:
		errno = unix.ENOTCONN
	case !ok:
		fs.log.Warn("source failed", "cause", err)
		errno = unix.EIO
	case errno == unix.ENOSYS: // would make the kernel stop sending the operation
		errno = unix.EOPNOTSUPP
	case errno == unix.ENOTCONN: // would make this mount look dead
		errno = source.ErrAway
	case errno == unix.ESTALE:
		fs.retries.expect(req.caller.Pid, req.opening)
	}
	return fuse.Status(errno)
}

// isGone reports whether err means that a path no longer leads to the file it did.
func isGone(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) ||
		errors.Is(err, unix.ESTALE)
}
