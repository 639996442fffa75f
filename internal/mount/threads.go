package mount

import (
	"os"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// A thread that waits for our own mount cannot be killed. If it shared our descriptors,
// it would keep /dev/fuse open after a crash, and so wait for ever, as would all who use
// the mount. So such calls run on threads that have a descriptor table of their own.

const (
	// The threads are all made at the start. Later, to close their copies of the source's
	// descriptors would flush those, and could swallow an error.
	isolatedThreadCount = 8
	// isolatedThreadPatience is how long a call waits for one, in case all are behind hung reads.
	isolatedThreadPatience = 100 * time.Millisecond
)

// isolatedThreads takes calls for those threads. Closing quit ends them.
type isolatedThreads struct {
	calls chan func()
	quit  <-chan struct{}
}

// startIsolatedThreads must be called before /dev/fuse is opened.
func startIsolatedThreads(quit <-chan struct{}) isolatedThreads {
	t, ready := isolatedThreads{make(chan func()), quit}, make(chan struct{})
	for range isolatedThreadCount {
		go t.serve(ready)
		<-ready
	}
	return t
}

func (t isolatedThreads) serve(ready chan<- struct{}) {
	runtime.LockOSThread() // and so the thread ends with the goroutine
	if unix.Gettid() == os.Getpid() {
		// /proc/self/fd shows this thread's table. While we hold it, the next try gets another.
		defer runtime.UnlockOSThread()
		other := make(chan struct{})
		go t.serve(other)
		ready <- <-other
		return
	}
	leaveDescriptors()
	ready <- struct{}{}
	for {
		select {
		case call := <-t.calls:
			call()
		case <-t.quit:
			return
		}
	}
}

// leaveDescriptors gives this thread a table that has only what the Go runtime polls with.
// If it cannot, the thread goes on sharing.
func leaveDescriptors() {
	const table = "/proc/thread-self/fd/"
	dir, err := unix.Open(table, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	if _ = unix.Close(dir); unix.Unshare(unix.CLONE_FILES) != nil {
		return
	}
	// Not package os, which would enter this table's numbers in the process's poller.
	var names []string
	dir, _ = unix.Open(table, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	buf := make([]byte, 4096)
	for n, err := unix.Getdents(dir, buf); err == nil && n > 0; n, err = unix.Getdents(dir, buf) {
		_, _, names = unix.ParseDirent(buf[:n], -1, names)
	}
	for _, name := range names {
		fd, _ := strconv.Atoi(name)
		if target, err := os.Readlink(table + name); err == nil && target != "anon_inode:[eventpoll]" && target != "anon_inode:[eventfd]" {
			_ = unix.Close(fd)
		}
	}
}

// run makes a system call that uses no descriptor.
func (t isolatedThreads) run(call func() error) error {
	done := make(chan error, 1)
	select {
	case t.calls <- func() { done <- call() }:
		return <-done
	case <-time.After(isolatedThreadPatience):
		return call()
	}
}
