package mount

import (
	"context"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// A read-only mount that trusts its metadata has nothing to do at an open. It
// tells the kernel to send none, so that a warm file costs no request at all.
// Reads and listings then come without a handle, and get a borrowed one.

// borrowLinger is how long a borrowed handle waits for another request.
const borrowLinger = time.Second

// A lender keeps one handle for each face that is being read.
type lender[T handle | dirHandle] struct {
	mu    sync.Mutex
	loans map[*face]*loan[T]
}

type loan[T handle | dirHandle] struct {
	handle *T
	users  int
	idle   *time.Timer
}

// borrow returns fc's handle, which it opens if need be. giveBack says whether
// the handle has been read to its end.
func (l *lender[T]) borrow(fc *face, open func() (*T, fuse.Status), release func(*T)) (_ *T, giveBack func(finished bool), _ fuse.Status) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.loans[fc] == nil {
		l.mu.Unlock()
		h, status := open()
		if l.mu.Lock(); !status.Ok() {
			return nil, nil, status
		}
		if l.loans == nil {
			l.loans = map[*face]*loan[T]{}
		}
		if l.loans[fc] == nil {
			l.loans[fc] = &loan[T]{handle: h}
		} else {
			release(h)
		}
	}
	lent := l.loans[fc]
	lent.users++
	endLocked := func() {
		if lent.users == 0 && l.loans[fc] == lent {
			delete(l.loans, fc)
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

func (fs *filesystem) readOpenless(req request, buf []byte, off int64) (fuse.ReadResult, fuse.Status) {
	fc := fs.tree.face(req.node)
	h, giveBack, status := fs.borrowedFiles.borrow(fc, func() (*handle, fuse.Status) {
		return ask(fs, req, func(ctx context.Context, fc *face) (*handle, error) {
			h, err := fs.openFace(ctx, &opening{face: fc}, func() attempt { return attempt{isRetry: true} })
			if err == nil && h.reply.OpenFlags&fuse.FOPEN_KEEP_CACHE == 0 {
				fs.notify(notice{node: fc.id}) // it has changed after all
			}
			return h, err
		}, fs.release)
	}, fs.releaseSoon)
	if !status.Ok() {
		return nil, status
	}
	defer giveBack(off == 0 && int64(len(buf)) >= h.content.Size())
	return fs.read(req, h.content, buf, off)
}
