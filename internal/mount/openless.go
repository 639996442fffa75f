package mount

import (
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
)

// A read-only mount of data that does not change has nothing to do at an open. It
// tells the kernel to send none, so that a warm file costs no request at all.
// Reads and listings then come without a handle, and get a borrowed one.

// borrowLinger is how long a borrowed handle waits for another request.
const borrowLinger = time.Second

// A lender keeps one handle for each node that is being read.
type lender[T vfs.Handle | vfs.Dir] struct {
	mu    sync.Mutex
	loans map[uint64]*loan[T]
}

type loan[T vfs.Handle | vfs.Dir] struct {
	handle *T
	users  int
	idle   *time.Timer
}

// borrow returns a node's handle, which it opens if need be. giveBack says whether
// the handle has been read to its end.
func (l *lender[T]) borrow(node uint64, open func() (*T, fuse.Status), release func(*T)) (_ *T, giveBack func(finished bool), _ fuse.Status) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.loans[node] == nil {
		l.mu.Unlock()
		h, status := open()
		if l.mu.Lock(); !status.Ok() {
			return nil, nil, status
		}
		if l.loans == nil {
			l.loans = map[uint64]*loan[T]{}
		}
		if l.loans[node] == nil {
			l.loans[node] = &loan[T]{handle: h}
		} else {
			release(h)
		}
	}
	lent := l.loans[node]
	lent.users++
	endLocked := func() {
		if lent.users == 0 && l.loans[node] == lent {
			delete(l.loans, node)
			release(lent.handle)
		}
	}
	return lent.handle, func(finished bool) {
		l.mu.Lock()
		defer l.mu.Unlock()
		switch lent.users--; {
		case finished:
			endLocked()
		case lent.idle != nil:
			lent.idle.Reset(borrowLinger)
		default:
			lent.idle = time.AfterFunc(borrowLinger, func() {
				l.mu.Lock()
				defer l.mu.Unlock()
				endLocked()
			})
		}
	}, fuse.OK
}

// recall takes all the handles back.
func (l *lender[T]) recall() (handles []*T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, lent := range l.loans {
		handles = append(handles, lent.handle)
	}
	clear(l.loans)
	return handles
}
