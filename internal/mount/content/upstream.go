package content

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/peer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

var errUnconfirmed = errors.New("fetched bytes may be of another version")

// An upstream fetches a file's bytes, and says which of them may be stored.
// They may be if all of this holds:
//
//   - The version had settled when the fetch began, so no later change can hide
//     behind the same timestamps.
//   - The handle is known to be on that version's file. Without stable inode
//     numbers, that takes seeing the settled version before and after the open.
//   - After the fetch, the source still shows that version.
type upstream struct {
	connect    func(context.Context) error
	connecting sync.Mutex // held across connect; taken before mu
	holes      holeMap
	peers      *peer.Node // nil unless they may be asked
	own        *ownChanges

	mu      sync.Mutex // guards the rest
	version Version
	path    string // by which peers know the file, or ""
	edited  bool   // it has changes of ours that the version does not stand for
	handle  *source.Shared
	vouched bool           // handle is on the version's file
	broken  bool           // handle has failed in a way that another may not
	failed  *source.Shared // the first handle to give EIO since a read has worked
	retried bool           // a connect for this version did not give a better handle
	doubted time.Time      // fetches that began up to this moment are not stored
	// The range that was fetched before the version had settled.
	earlyStart, earlyEnd int64
}

// Offer gives the File a handle that was opened at opened, after the version
// was first seen, and that showed the version afterwards.
func (f *File) Offer(h *source.Shared, opened time.Time) { f.upstream.install(h, opened, true) }

// OfferUnproven gives the File a handle on its file that may be on an earlier one of that
// name, for want of a better.
func (f *File) OfferUnproven(h *source.Shared) { f.upstream.install(h, time.Time{}, false) }

// install takes h if it is better than the handle in use.
func (u *upstream) install(h *source.Shared, opened time.Time, showed bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	vouched := u.version.Stable() || showed && !opened.Before(u.version.Settles)
	if u.handle != nil && !u.broken && (u.vouched || !vouched) {
		return
	}
	if u.handle != nil {
		go source.Release(u.handle) // a close may wait for the server
	}
	u.handle, u.vouched, u.broken = h.Hold(), vouched, false
	u.holes.changes.Add(1)
}

// Handle returns the handle that fetches use, to be closed, or nil if there is
// none that works.
func (f *File) Handle() *source.Shared {
	u := &f.upstream
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.handle == nil || u.broken {
		return nil
	}
	return u.handle.Hold()
}

// Connected reports whether the File has a handle that works, and whether what
// that fetches can be stored.
func (f *File) Connected() (connected, vouched bool) {
	u := &f.upstream
	u.mu.Lock()
	defer u.mu.Unlock()
	connected = u.handle != nil && !u.broken
	return connected, connected && u.vouched
}

// TakeEarly returns the range that has been fetched too early to be stored, once.
func (f *File) TakeEarly() (off, size int64) {
	u := &f.upstream
	u.mu.Lock()
	defer u.mu.Unlock()
	off, size = u.earlyStart, u.earlyEnd-u.earlyStart
	u.earlyStart, u.earlyEnd = 0, 0
	return off, size
}

// change moves to another version. ours says that we made the change.
func (u *upstream) change(version Version, ours bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.version, u.vouched, u.retried = version, u.vouched && (ours || version.Stable()), false
	u.edited = u.edited && ours
	u.holes.changes.Add(1)
}

func (u *upstream) close() {
	u.mu.Lock()
	h := u.handle
	u.handle = nil
	u.mu.Unlock()
	if h != nil {
		source.Release(h)
	}
}

// A readFunc is the ReadAt of a source.File, or stands in for it.
type readFunc func(ctx context.Context, p []byte, off int64) (int, error)

func (u *upstream) fetch(ctx context.Context, p []byte, off int64) (int, error) {
	return u.fetchBy(ctx, p, off, u.peersFirst)
}

// fetchBy fetches with what reader makes of the handle to use.
func (u *upstream) fetchBy(ctx context.Context, p []byte, off int64, reader func(*source.Shared) readFunc) (int, error) {
	u.mu.Lock()
	version := u.version
	wait := time.Until(version.Settles)
	if wait > source.FineTick {
		if u.earlyEnd == 0 {
			u.earlyStart = off
		}
		u.earlyStart, u.earlyEnd = min(u.earlyStart, off), max(u.earlyEnd, off+int64(len(p)))
	}
	u.mu.Unlock()
	if 0 < wait && wait <= source.FineTick { // cheaper than fetching twice
		time.Sleep(wait)
	}
	h, err := u.acquire(ctx)
	if err != nil {
		return 0, err
	}
	defer source.Release(h)
	var n int
	if wait > source.FineTick { // what was said of its holes may not last
		n, err = h.File.ReadAt(ctx, p, off)
	} else {
		n, err = u.holes.read(ctx, h.File, reader(h), version.Attr, p, off)
	}
	if cutOff := u.mayBeCutOff(h, version.Attr, n, err); n == 0 && (isBroken(err) || cutOff) && u.replace(ctx, h) {
		return 0, nil // the caller resubmits
	}
	return n, err
}

// isBroken reports whether err means that a handle has outlived its mount, its
// connection, or the rights of the user who opened it.
func isBroken(err error) bool {
	errno, _ := errors.AsType[unix.Errno](err)
	return slices.Contains([]unix.Errno{unix.ENOTCONN, unix.ECONNABORTED, unix.ESTALE, unix.EBADF, unix.EACCES, unix.EKEYEXPIRED}, errno)
}

// mayBeCutOff reports whether a read through h has ended as on sshfs after a reconnect, which is
// with EIO. Only one new handle is tried for that, since the file may well be damaged.
func (u *upstream) mayBeCutOff(h *source.Shared, version source.Attr, n int, err error) bool {
	if !version.ByName() {
		return false
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case n > 0:
		u.failed = nil
	case errors.Is(err, unix.EIO) && (u.failed == nil || u.failed == h):
		u.failed = h
		return true
	}
	return false
}

// replace swaps a broken handle for another on the same file, if there is one.
func (u *upstream) replace(ctx context.Context, broken *source.Shared) bool {
	u.connecting.Lock()
	defer u.connecting.Unlock()
	u.mu.Lock()
	current := u.handle == broken
	u.broken = u.broken || current
	u.mu.Unlock()
	if current && u.connect(ctx) != nil {
		return false
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.handle != broken
}

// acquire returns the handle to fetch with, to be closed.
func (u *upstream) acquire(ctx context.Context) (*source.Shared, error) {
	if h := u.usable(false); h != nil {
		return h, nil
	}
	u.connecting.Lock()
	defer u.connecting.Unlock()
	if h := u.usable(false); h != nil {
		return h, nil
	}
	err := u.connect(ctx)
	if h := u.usable(true); h != nil {
		return h, nil
	}
	return nil, cmp.Or(err, fs.ErrClosed)
}

// usable returns the handle, unless a connect may give a better one and that has
// not just been tried.
func (u *upstream) usable(tried bool) *source.Shared {
	u.mu.Lock()
	defer u.mu.Unlock()
	now := time.Now()
	settled := !now.Before(u.version.Settles)
	u.retried = u.retried || tried && settled
	if u.handle == nil || !u.vouched && settled && !u.retried {
		return nil
	}
	if !u.vouched || !settled {
		u.doubted = now
	}
	return u.handle.Hold()
}

func (u *upstream) confirm(ctx context.Context, started time.Time) error {
	u.mu.Lock()
	h, version, doubted := u.handle, u.version, u.doubted
	if h == nil || !started.After(doubted) {
		u.mu.Unlock()
		return errUnconfirmed
	}
	if version.ETag != "" { // each read was conditional on it
		u.mu.Unlock()
		return nil
	}
	defer source.Release(h.Hold())
	u.mu.Unlock()
	attr, err := h.Stat(ctx, source.Fresh)
	if err == nil && !attr.SameVersion(version.Attr) {
		err = errUnconfirmed
	}
	return err
}
