package vfs

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

const (
	// passedFlags are the flags of an open that the source gets.
	passedFlags = unix.O_ACCMODE | unix.O_APPEND | unix.O_SYNC | unix.O_DSYNC
	// execFlag is in the flags of the open that execve makes.
	execFlag = 0x20
)

func writes(flags int) bool { return flags&unix.O_ACCMODE != unix.O_RDONLY }

// accessOf returns the mask for access(2) that an open with flags needs.
func accessOf(flags int) uint32 {
	return map[int]uint32{unix.O_RDONLY: unix.R_OK, unix.O_WRONLY: unix.W_OK, unix.O_RDWR: unix.R_OK | unix.W_OK}[flags&unix.O_ACCMODE]
}

func (n *Node) openFile(ctx context.Context, flags int) (*Handle, error) {
	changes := writes(flags) || flags&unix.O_TRUNC != 0
	if changes && n.fs.refusesChanges() {
		return nil, unix.EROFS
	} else if !changes {
		n.noteOpen()
		n.fs.noteUse(n.fs.tree.Last(n.at).Dir)
		n.recheckAhead()
	}
	pathLock, err := n.fs.tree.LockPaths(ctx, n.at)
	if err != nil {
		return nil, err
	}
	h, err := n.openHandle(ctx, flags)
	pathLock.End()
	if err = n.finalErrorOfWalk(ctx, err, writes(flags)); err != nil {
		return nil, err
	}
	h.start(ctx, true)
	return h, nil
}

// openHandle makes a handle that the kernel has yet to be readied for.
func (n *Node) openHandle(ctx context.Context, flags int) (*Handle, error) {
	fs, before := n.fs, n.file.Attr()
	if err := n.guardPath(ctx, !n.trusting()); err != nil {
		return nil, err
	}
	executes := flags&execFlag != 0 && fs.Guard.Source
	if executes {
		if err := n.with(ctx, false, func(o source.Object) error { return o.Access(ctx, unix.X_OK) }); err != nil {
			return nil, err
		}
	}
	h, err := n.newHandle(ctx, flags)
	if executes && errors.Is(err, unix.EACCES) { // a program can be run without the right to read it
		h, err = n.newHandle(source.As(ctx, nil), flags)
	}
	if err != nil {
		return nil, err
	}
	if err = n.admit(ctx); err == nil {
		err = n.guardChange(before)
	}
	if err == nil && flags&unix.O_TRUNC != 0 {
		h.emptying = true
		n.file.Emptying()
		err = n.truncate(ctx, h, 0)
	}
	if err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// newHandle opens n at the source, unless the mount trusts what it has.
func (n *Node) newHandle(ctx context.Context, flags int) (h *Handle, err error) {
	var use *coherence.Use
	var release func()
	if n.trusting() && !n.fs.isOffline() && !writes(flags) && n.allows(ctx, unix.R_OK) {
		if use, err = n.file.OpenCached(ctx, func() (*coherence.Use, error) { return n.openAtSource(ctx, flags) }); err == nil {
			release = n.holdIfFree(ctx)
		}
	} else {
		use, err = n.openAtSource(ctx, flags)
	}
	if err != nil {
		return nil, err
	}
	return n.attach(ctx, use, release), nil
}

// openAtSource revalidates the file, checks the caller's rights, and holds the file for
// the caller, all by opening it.
func (n *Node) openAtSource(ctx context.Context, flags int) (use *coherence.Use, _ error) {
	if n.file.Settle(ctx); n.fs.info.HoldsNames {
		n.file.AwaitClosed()
	}
	fs, asked := n.fs, n.fs.files.Asking()
	try, end := n.openingCached(ctx, flags, func(look *coherence.Look) (err error) {
		use, err = n.file.Open(ctx, look, flags)
		return err
	})
	defer end()
	used, err := n.byName(ctx, try)
	switch {
	case err == nil && !fs.trusting():
		n.checkNames(ctx, used)
	case errors.Is(err, errUnreachable) && n.admit(ctx) != nil:
		err = errStaleName
	case errors.Is(err, errUnreachable):
		if err = n.reopen(ctx, try); errors.Is(err, errUnreachable) {
			use, err = n.share(ctx, flags)
		}
	case fs.refusesUs(ctx, err): // the look-up has checked the folder, if the caller came by that
		n.checkNames(ctx, link{})
		err = n.with(ctx, false, func(o source.Object) error { return try(o, "") })
		if errors.Is(err, coherence.ErrAnother) {
			err = errUnreachable
		}
	}
	if err == nil && flags&unix.O_ACCMODE != unix.O_WRONLY {
		n.granted(ctx, unix.R_OK, asked.At)
	}
	return use, err
}

// holdIfFree holds the file of an open that the cache has served, if that costs no request.
func (n *Node) holdIfFree(ctx context.Context) (release func()) {
	if !n.fs.info.OnDisk || !n.file.Attr().Stable() || n.isRoot() {
		return nil
	}
	path, rooted := n.fs.tree.PathOf(n.at)
	var found source.Object
	if !rooted || n.fs.fromTop(ctx, func(top source.Object) error { return n.finding(ctx, false, &found)(top, path) }) != nil {
		return nil
	}
	return n.file.Hold(found)
}

// reopen visits a file that has no name that we know, where it can be opened without one.
func (n *Node) reopen(ctx context.Context, try visit) error {
	o := n.anchor(ctx)
	if o == nil {
		return errUnreachable
	}
	defer source.Release(o)
	if !n.file.Attr().Stable() && len(n.fs.tree.Names(n.at)) == 0 { // the server would go by the old name
		return errUnreachable
	}
	if err := try(o, ""); !isMiss(err) && !errors.Is(err, source.ErrByPathOnly) {
		return err
	}
	return errUnreachable
}

// share starts a use with the descriptors of other uses.
func (n *Node) share(ctx context.Context, flags int) (*coherence.Use, error) {
	if writes(flags) && n.isBacked() {
		return nil, unix.ETXTBSY
	}
	if source.CallerOf(ctx).Credentials != nil {
		held := n.held()
		if held == nil {
			return nil, errUnreachable
		}
		defer source.Release(held)
		if err := held.Access(ctx, accessOf(flags)); source.IsGone(err) {
			return nil, errUnreachable
		} else if err != nil {
			return nil, err
		}
	}
	_, _ = n.file.Refresh(ctx) // if the source cannot say, the file is as it was
	use, err := n.file.OpenHeld(ctx, flags)
	if errors.Is(err, coherence.ErrNotAtHand) {
		err = errUnreachable
	}
	return use, err
}

// connecting returns the visit that gives n's readers a descriptor.
func (n *Node) connecting(ctx context.Context) visit {
	return n.opening(ctx, unix.O_RDONLY, func(look *coherence.Look) error {
		if look.IsStored() {
			return source.ErrAway
		} else if !n.file.Connect(ctx, look) {
			return coherence.ErrAnother
		}
		return nil
	})
}

// connect opens n at the source for readers who have no descriptor that works, as
// any of those who have it open. The caller holds no path lock.
func (n *Node) connect(ctx context.Context) error {
	pathLock, err := n.fs.tree.LockPaths(ctx, n.at)
	if err != nil {
		return err
	}
	defer pathLock.End()
	for _, creds := range n.openers() {
		ctx := source.As(ctx, creds)
		if _, err = n.byName(ctx, n.connecting(ctx)); errors.Is(err, errUnreachable) {
			err = n.reopen(ctx, n.connecting(ctx))
		}
		if !errors.Is(err, unix.EACCES) && !errors.Is(err, unix.EKEYEXPIRED) {
			break
		}
	}
	return err
}
