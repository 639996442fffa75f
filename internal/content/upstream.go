package content

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

var errUnconfirmed = errors.New("fetched bytes may be of another version")

// A Handle is an open file at the source that several users share.
type Handle struct {
	source.File
	refs atomic.Int64
}

// Share returns a Handle with one reference.
func Share(file source.File) *Handle {
	h := &Handle{File: file}
	h.refs.Store(1)
	return h
}

// Hold adds a reference.
func (h *Handle) Hold() *Handle {
	h.refs.Add(1)
	return h
}

// Release drops a reference, and closes the file after the last. Errors of
// writes have been reported by the flush before.
func (h *Handle) Release() {
	if h != nil && h.refs.Add(-1) == 0 {
		_ = h.Close()
	}
}

// An upstream fetches a file's bytes, and says which of them may be stored.
// They may be if all of this holds:
//
//   - The version had settled when the fetch began, so no later change can hide
//     behind the same timestamps.
//   - The handle is known to be on that version's file. Without stable inode
//     numbers, that takes seeing the settled version before and after the open.
//   - After the fetch, the source still shows that version.
type upstream struct {
	reopen  func(context.Context) (source.File, error)
	opening sync.Mutex // held across reopen; taken before mu

	mu      sync.Mutex // guards the rest
	version Version
	handle  *Handle
	vouched bool      // handle is on the version's file
	retried bool      // a reopen for this version did not give a better handle
	doubted time.Time // fetches that began up to this moment are not stored
}

// Offer lends the File a handle that was opened at opened, after the version
// was first seen, and that showed the version afterwards.
func (f *File) Offer(h *Handle, opened time.Time) {
	f.upstream.install(h.Hold(), opened, func(source.Attr) bool { return true })
}

// Lend lends the File a handle of which nothing is known, for want of a better.
func (f *File) Lend(h *Handle) {
	f.upstream.install(h.Hold(), time.Time{}, func(source.Attr) bool { return false })
}

// install takes h if it is better than the handle in use. isOn says whether it is
// on the file of a version.
func (u *upstream) install(h *Handle, opened time.Time, isOn func(source.Attr) bool) {
	u.mu.Lock()
	old, matches := h, isOn(u.version.Attr)
	if u.handle == nil || matches && !u.vouched {
		old, u.handle = u.handle, h
		u.vouched = matches && (u.version.Stable || !opened.Before(u.version.Settles))
	}
	u.mu.Unlock()
	if old != nil {
		go old.Release() // a close may wait for the server
	}
}

// Handle returns the handle that fetches use, with a reference, or nil.
func (f *File) Handle() *Handle {
	u := &f.upstream
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.handle == nil {
		return nil
	}
	return u.handle.Hold()
}

// Connected reports whether a fetch needs no open at the source.
func (f *File) Connected() bool {
	u := &f.upstream
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.handle != nil && u.vouched
}

// change moves to another version. ours says that we made the change.
func (u *upstream) change(version Version, ours bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	sameFile := ours || version.Stable && version.ID == u.version.ID
	u.version, u.vouched, u.retried = version, u.vouched && sameFile, false
}

func (u *upstream) close() {
	u.mu.Lock()
	h := u.handle
	u.handle = nil
	u.mu.Unlock()
	h.Release()
}

func (u *upstream) fetch(ctx context.Context, p []byte, off int64) (int, error) {
	u.mu.Lock()
	wait := time.Until(u.version.Settles)
	u.mu.Unlock()
	if 0 < wait && wait <= source.FineTick { // cheaper than fetching twice
		time.Sleep(wait)
	}
	h, err := u.acquire(ctx)
	if err != nil {
		return 0, err
	}
	defer h.Release()
	n, err := h.ReadAt(ctx, p, off)
	if n == 0 && isBroken(err) && u.replace(ctx, h) {
		return 0, nil // the caller resubmits
	}
	return n, err
}

// isBroken reports whether err means that a handle has outlived its mount or
// its connection.
func isBroken(err error) bool {
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED) || errors.Is(err, unix.ESTALE) ||
		errors.Is(err, unix.EBADF) || errors.Is(err, fs.ErrClosed)
}

// replace swaps a broken handle for one on the same version, if there is one.
func (u *upstream) replace(ctx context.Context, broken *Handle) bool {
	u.opening.Lock()
	defer u.opening.Unlock()
	u.mu.Lock()
	current := u.handle == broken
	u.vouched = u.vouched && !current
	u.mu.Unlock()
	return !current || u.open(ctx) == nil && u.differs(broken)
}

func (u *upstream) differs(h *Handle) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.handle != h
}

// acquire returns the handle to fetch with, with a reference.
func (u *upstream) acquire(ctx context.Context) (*Handle, error) {
	if h := u.usable(false); h != nil {
		return h, nil
	}
	u.opening.Lock()
	defer u.opening.Unlock()
	if h := u.usable(false); h != nil {
		return h, nil
	}
	err := u.open(ctx)
	if h := u.usable(true); h != nil {
		return h, nil
	}
	return nil, err
}

// usable returns the handle, unless a reopen may give a better one and that has
// not just been tried.
func (u *upstream) usable(tried bool) *Handle {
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

func (u *upstream) open(ctx context.Context) error {
	u.mu.Lock()
	before := u.version
	u.mu.Unlock()
	opened := time.Now()
	file, err := u.reopen(ctx)
	if err != nil {
		return err
	}
	h := Share(file)
	attr, err := file.Stat(ctx)
	isOn := func(version source.Attr) bool {
		return attr.SameVersion(version) || attr.Stable && attr.ID == version.ID
	}
	if err == nil && !isOn(before.Attr) {
		err = unix.ESTALE // its bytes must not be mixed with those of the file that was opened
	}
	if err != nil {
		h.Release()
		return err
	}
	u.install(h, opened, isOn)
	return nil
}

// Connect opens the file at the source now, as it is about to lose its name.
func (f *File) Connect(ctx context.Context, file source.File) {
	opened := time.Now()
	h := Share(file)
	defer h.Release()
	f.upstream.mu.Lock()
	version := f.upstream.version
	f.upstream.mu.Unlock()
	if attr, err := file.Stat(ctx); err == nil && (attr.SameVersion(version.Attr) || attr.Stable && attr.ID == version.ID) {
		f.Offer(h, opened)
	}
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
	defer h.Hold().Release()
	u.mu.Unlock()
	attr, err := h.Stat(ctx)
	if err == nil && !attr.SameVersion(version.Attr) {
		err = errUnconfirmed
	}
	return err
}
