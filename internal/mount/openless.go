package mount

import (
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
)

// A read-only mount of data that does not change has nothing to do at an open. It
// tells the kernel to send none, so that a warm file costs no request at all.
// Reads and listings then come without a handle, and share one for each node.

// sharedLinger is how long a shared handle waits for another request.
const sharedLinger = time.Second

// sharedHandles keep one handle for each node that is being read.
type sharedHandles[T vfs.Handle | vfs.Dir] struct {
	mu     sync.Mutex
	byNode map[uint64]*sharedHandle[T]
}

type sharedHandle[T vfs.Handle | vfs.Dir] struct {
	handle *T
	users  int
	idle   *time.Timer
}

// get returns a node's handle, which it opens if need be. done says whether
// the handle has been read to its end.
func (l *sharedHandles[T]) get(node uint64, open func() (*T, fuse.Status), release func(*T)) (_ *T, done func(finished bool), _ fuse.Status) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byNode[node] == nil {
		l.mu.Unlock()
		h, status := open()
		if l.mu.Lock(); !status.Ok() {
			return nil, nil, status
		}
		if l.byNode == nil {
			l.byNode = map[uint64]*sharedHandle[T]{}
		}
		if l.byNode[node] == nil {
			l.byNode[node] = &sharedHandle[T]{handle: h}
		} else {
			release(h)
		}
	}
	shared := l.byNode[node]
	shared.users++
	endLocked := func() {
		if shared.users == 0 && l.byNode[node] == shared {
			delete(l.byNode, node)
			release(shared.handle)
		}
	}
	return shared.handle, func(finished bool) {
		l.mu.Lock()
		defer l.mu.Unlock()
		switch shared.users--; {
		case finished:
			endLocked()
		case shared.idle != nil:
			shared.idle.Reset(sharedLinger)
		default:
			shared.idle = time.AfterFunc(sharedLinger, func() {
				l.mu.Lock()
				defer l.mu.Unlock()
				endLocked()
			})
		}
	}, fuse.OK
}

// drain removes and returns all the handles.
func (l *sharedHandles[T]) drain() (handles []*T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, shared := range l.byNode {
		handles = append(handles, shared.handle)
	}
	clear(l.byNode)
	return handles
}
