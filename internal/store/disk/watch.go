package disk

import (
	"encoding/binary"
	"sync"

	"golang.org/x/sys/unix"
)

// A Watcher tells who else opens some files. The zero value is ready to use.
type Watcher struct {
	mu      sync.Mutex // guards the rest, and the watches
	state   watcherState
	fd      int
	watches map[int32]*Watch
}

type watcherState int

const (
	watcherNew watcherState = iota
	watcherOpen
	watcherClosed
)

// A Watch is on one file. A nil one sees nothing.
type Watch struct {
	watcher *Watcher
	id      int32
	refs    int
	others  Others
}

// Others is what has been seen of other descriptors on a file.
type Others struct {
	// Open says that one has been opened, and none closed since. The kernel merges events that are alike, so they cannot be counted.
	Open bool
	// Writers counts those for writing that have been closed.
	Writers uint64
}

// Watch starts to watch f. It returns nil if the user's inotify limits allow no more.
func (w *Watcher) Watch(f *File) *Watch {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.state == watcherNew {
		if fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK); err == nil {
			w.state, w.fd, w.watches = watcherOpen, fd, map[int32]*Watch{}
		}
	}
	var id int
	if w.state != watcherOpen || f.Control(func(fd int) (err error) {
		id, err = unix.InotifyAddWatch(w.fd, ProcPath(fd), unix.IN_OPEN|unix.IN_CLOSE)
		return err
	}) != nil {
		return nil
	}
	watch := w.watches[int32(id)]
	if watch == nil {
		watch = &Watch{watcher: w, id: int32(id)}
		w.watches[watch.id] = watch
	}
	watch.refs++
	return watch
}

// Close ends all watches.
func (w *Watcher) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.state == watcherOpen {
		_ = unix.Close(w.fd)
	}
	w.state = watcherClosed
}

func (w *Watcher) readEventsLocked() {
	var buf [64 * unix.SizeofInotifyEvent]byte // those of a file have no name
	for n := len(buf); w.state == watcherOpen && n == len(buf); {
		n, _ = unix.Read(w.fd, buf[:]) // it fails only with nothing to read
		for event := buf[:max(n, 0)]; len(event) > 0; event = event[unix.SizeofInotifyEvent:] {
			w.noteLocked(int32(binary.NativeEndian.Uint32(event)), binary.NativeEndian.Uint32(event[4:]))
		}
	}
}

func (w *Watcher) noteLocked(id int32, mask uint32) {
	switch watch := w.watches[id]; {
	case mask&unix.IN_Q_OVERFLOW != 0:
		for _, watch := range w.watches {
			watch.others = Others{Writers: watch.others.Writers + 1}
		}
	case watch == nil:
	case mask&unix.IN_OPEN != 0:
		watch.others.Open = true
	case mask&unix.IN_CLOSE != 0:
		if watch.others.Open = false; mask&unix.IN_CLOSE_WRITE != 0 {
			watch.others.Writers++
		}
	}
}

// Others returns what has been seen up to now. It does not wait for the disk.
func (w *Watch) Others() Others {
	if w == nil {
		return Others{}
	}
	w.watcher.mu.Lock()
	defer w.watcher.mu.Unlock()
	w.watcher.readEventsLocked()
	return w.others
}

// Close ends the watch.
func (w *Watch) Close() {
	if w == nil {
		return
	}
	w.watcher.mu.Lock()
	defer w.watcher.mu.Unlock()
	if w.refs--; w.refs == 0 && w.watcher.state == watcherOpen {
		delete(w.watcher.watches, w.id)
		_, _ = unix.InotifyRmWatch(w.watcher.fd, uint32(w.id))
	}
}
