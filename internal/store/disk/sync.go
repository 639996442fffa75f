package disk

import (
	"slices"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A syncLog follows the syncs of all files beneath one root.
type syncLog struct {
	mu      sync.Mutex  // guards the rest
	running []time.Time // when each began, in order
	total   time.Duration
	counted time.Time // up to when total is
}

func (l *syncLog) countLocked() {
	now := time.Now()
	if len(l.running) > 0 {
		l.total += now.Sub(l.counted)
	}
	l.counted = now
}

func (l *syncLog) begin() (end func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.countLocked()
	began := l.counted
	l.running = append(l.running, began)
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.countLocked()
		i := slices.Index(l.running, began)
		l.running = slices.Delete(l.running, i, i+1)
	}
}

// Syncing returns for how long in all some sync has been under way beneath f's root, and
// for how long the oldest of those that are now.
func (f *File) Syncing() (total, oldest time.Duration) {
	l := f.syncs
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.countLocked(); len(l.running) > 0 {
		oldest = l.counted.Sub(l.running[0])
	}
	return l.total, oldest
}

func (f *File) sync(op string, fn func(fd int) error) error {
	defer f.syncs.begin()()
	return f.call(op, "", fn)
}

// StartSync starts writing dirty pages out, so that the syncs of a batch
// overlap. It is only a hint: Sync reports the errors.
func (f *File) StartSync() {
	_ = f.sync("writeback", func(fd int) error { return unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE) })
}

// SyncData makes the content durable.
func (f *File) SyncData() error { return f.sync("fdatasync", unix.Fdatasync) }

// Sync makes the content, the attributes and a folder's names durable.
func (f *File) Sync() error { return f.sync("fsync", unix.Fsync) }

// CommitBtrfs ends the transaction of f's filesystem, after which statfs shows what has been
// synced or deleted. Unlike syncfs, it leaves other programs' dirty data alone.
func (f *File) CommitBtrfs() error {
	const startSync, waitSync = 0x80089418, 0x40089416
	return f.sync("commit", func(fd int) error {
		var transaction uint64
		for _, request := range []uintptr{startSync, waitSync} {
			if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(&transaction))); errno != 0 {
				return errno
			}
		}
		return nil
	})
}
