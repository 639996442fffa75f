package devctl

import (
	"context"
	"errors"
	"io/fs"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// DevicePath is where the kernel's device is.
const DevicePath = "/dev/cachefiles"

// OpenDevice opens the kernel's device, or the stand-in that
// "cachefilesd-go device" serves. Only one process can have it open.
func OpenDevice(path string) (*Client, error) {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	d := &device{fd: fd, writes: make(chan func(ownCwd error))}
	d.open, d.closing = context.WithCancel(context.Background())
	go d.writer()
	return &Client{d}, nil
}

type device struct {
	open    context.Context
	closing context.CancelFunc
	writes  chan func(ownCwd error)

	mu sync.RWMutex // held for reading while fd is in use
	fd int          // -1 once closed
}

// writer runs writes on a thread that has a working directory of its own. The
// thread stays locked, so it ends with the goroutine.
func (d *device) writer() {
	runtime.LockOSThread()
	ownCwd := unix.Unshare(unix.CLONE_FS)
	for {
		select {
		case write := <-d.writes:
			write(ownCwd)
		case <-d.open.Done():
			return
		}
	}
}

func (d *device) use(call func(fd int) error) error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for d.fd >= 0 {
		if err := call(d.fd); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
	return fs.ErrClosed
}

func (d *device) write(ctx context.Context, cwd, line string) error {
	send := func(fd int) error {
		_, err := unix.Write(fd, []byte(line))
		return err
	}
	if cwd == "" {
		return d.use(send)
	}
	done := make(chan error, 1)
	write := func(err error) {
		if err == nil {
			err = unix.Chdir(cwd)
		}
		if err == nil {
			err = d.use(send)
			_ = unix.Chdir("/") // so as not to keep the filesystem busy
		}
		done <- err
	}
	select {
	case d.writes <- write:
		return <-done
	case <-d.open.Done():
		return fs.ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (d *device) read(context.Context) (line string, err error) {
	err = d.use(func(fd int) error {
		buf := make([]byte, MaxLine+1)
		n, err := unix.Read(fd, buf)
		line = string(buf[:max(n, 0)])
		return err
	})
	return line, err
}

func (d *device) wait(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.open, cancel)()
	var ended [2]int // a pipe, whose far end is closed with ctx
	if err := unix.Pipe2(ended[:], unix.O_CLOEXEC); err != nil {
		return err
	}
	defer func() { _ = unix.Close(ended[0]) }()
	context.AfterFunc(ctx, func() { _ = unix.Close(ended[1]) })
	return d.use(func(fd int) error {
		_, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}, {Fd: int32(ended[0]), Events: unix.POLLIN}}, -1)
		if err != nil {
			return err
		}
		return ctx.Err()
	})
}

func (d *device) Close() error {
	d.closing()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fd < 0 {
		return fs.ErrClosed
	}
	defer func() { d.fd = -1 }()
	return unix.Close(d.fd)
}
