// Package device serves a file that behaves as /dev/cachefiles does, so that
// the stock cachefilesd, or any program written for the kernel, can keep one of
// our caches.
//
// It uses bazil.org/fuse, because go-fuse cannot answer poll.
package device

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"bazil.org/fuse"
	"bazil.org/fuse/fs"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/culling"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountpoint"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// Name is the file's name in its folder.
const Name = "cachefiles"

// releaseWait is how long an open waits for the last opener's close, which the
// kernel reports only after close(2) has returned.
const releaseWait = 500 * time.Millisecond

// Serve mounts the device's folder on dir until ctx ends or it is unmounted.
// It calls ready with the file's path.
func Serve(ctx context.Context, dir string, log *slog.Logger, ready func(path string)) error {
	path, err := mountpoint.Resolve(dir)
	if err == nil {
		err = mountpoint.Prepare(path)
	}
	var conn *fuse.Conn
	if err == nil {
		conn, err = fuse.Mount(path, fuse.FSName(Name), fuse.Subtype(mountpoint.Subtype))
	}
	if err != nil {
		return fmt.Errorf("mountpoint %s: %w", dir, err)
	}
	f := &file{log: log, server: fs.New(conn, nil), free: make(chan struct{}, 1)}
	f.free <- struct{}{}
	served := make(chan error, 1)
	go func() { served <- f.server.Serve(folder{f}) }()
	ready(path + "/" + Name)
	select {
	case err = <-served:
	case <-ctx.Done():
		err = mountpoint.Detach(path, true)
	}
	if h := f.opener.Load(); h != nil {
		err = errors.Join(err, h.close())
	}
	return err
}

func owned(attr *fuse.Attr, mode os.FileMode) error {
	attr.Mode, attr.Uid, attr.Gid = mode, uint32(os.Geteuid()), uint32(os.Getegid())
	return nil
}

type folder struct{ file *file }

func (d folder) Root() (fs.Node, error) { return d, nil }

func (folder) Attr(_ context.Context, attr *fuse.Attr) error { return owned(attr, os.ModeDir|0o500) }

func (folder) ReadDirAll(context.Context) ([]fuse.Dirent, error) {
	return []fuse.Dirent{{Name: Name, Type: fuse.DT_File}}, nil
}

func (d folder) Lookup(_ context.Context, name string) (fs.Node, error) {
	if name != Name {
		return nil, unix.ENOENT
	}
	return d.file, nil
}

type file struct {
	log    *slog.Logger
	server *fs.Server
	free   chan struct{} // holds a token while nobody has the file open
	opener atomic.Pointer[handle]
}

func (*file) Attr(_ context.Context, attr *fuse.Attr) error { return owned(attr, 0o600) }

func (f *file) Open(_ context.Context, _ *fuse.OpenRequest, resp *fuse.OpenResponse) (fs.Handle, error) {
	if !tasks.Wait(f.free, releaseWait) {
		return nil, unix.EBUSY
	}
	h := &handle{file: f}
	h.binding = culling.NewBinding(f.log, h.wake)
	h.session = devctl.NewSession(h.binding)
	f.opener.Store(h)
	resp.Flags |= fuse.OpenDirectIO | fuse.OpenNonSeekable
	return h, nil
}

type handle struct {
	file    *file
	binding *culling.Binding
	waiter  atomic.Pointer[fuse.PollWakeup]

	mu      sync.Mutex // guards session
	session *devctl.Session
}

func (h *handle) wake() {
	if waiter := h.waiter.Load(); waiter != nil {
		_ = h.file.server.NotifyPollWakeup(*waiter) // fails only once the file is closed
	}
}

// answer gives the kernel the bare errno, and the log the reason that the
// kernel would put in its own.
func (h *handle) answer(err error) error {
	if err == nil {
		return nil
	}
	errno, ok := errors.AsType[unix.Errno](err)
	if !ok {
		errno = unix.EIO
	}
	if errno != unix.EBUSY && errno != unix.ENOENT {
		h.file.log.Warn("command refused", "cause", err)
	}
	return errno
}

func (h *handle) Write(_ context.Context, req *fuse.WriteRequest, resp *fuse.WriteResponse) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	resp.Size = len(req.Data)
	return h.answer(h.session.Write(fmt.Sprintf("/proc/%d/cwd", req.Pid), string(req.Data)))
}

func (h *handle) Read(_ context.Context, req *fuse.ReadRequest, resp *fuse.ReadResponse) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	line, err := h.session.Read(req.Size)
	resp.Data = []byte(line)
	return h.answer(err)
}

func (h *handle) Poll(_ context.Context, req *fuse.PollRequest, resp *fuse.PollResponse) error {
	if waiter, ok := req.Wakeup(); ok {
		h.waiter.Store(&waiter)
	}
	resp.REvents = fuse.PollEvents(h.binding.Poll())
	return nil
}

func (h *handle) Release(context.Context, *fuse.ReleaseRequest) error {
	defer func() { h.file.free <- struct{}{} }()
	return h.answer(h.close())
}

func (h *handle) close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.binding.Close()
}
