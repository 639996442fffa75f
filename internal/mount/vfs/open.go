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

// Open opens a regular file.
func (n *Node) Open(ctx context.Context, flags int) (*Handle, error) {
	changes := writes(flags) || flags&unix.O_TRUNC != 0
	if changes && n.fs.ReadOnly {
		return nil, unix.EROFS
	} else if !changes {
		n.noteOpen()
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
	if err := n.guardPath(ctx, !fs.trusting()); err != nil {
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
	if n.fs.trusting() && !writes(flags) && n.allows(ctx, unix.R_OK) {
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
	if n.fs.info.HoldsNames {
		n.file.AwaitClosed()
	}
	fs, asked := n.fs, n.fs.files.Asking()
	try := n.opening(ctx, flags, func(look *coherence.Look) (err error) {
		use, err = n.file.Open(ctx, look, flags)
		return err
	})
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

// opening returns the visit that opens n with flags, and passes that to take.
func (n *Node) opening(ctx context.Context, flags int, take func(*coherence.Look) error) visit {
	return func(base source.Object, path string) error {
		look, err := n.openAt(ctx, base, path, flags)
		if err != nil {
			return err
		}
		defer closeOpened(look)
		return take(look)
	}
}

func (n *Node) openAt(ctx context.Context, base source.Object, path string, flags int) (*coherence.Look, error) {
	metered, ok := base.(source.MeteredObject)
	if doubter, remembers := base.(source.Doubter); remembers && n.fs.info.RemembersNames && path != "" {
		return n.openNamed(ctx, base, doubter, path, flags)
	} else if !ok {
		return n.fs.openAt(ctx, base, path, flags, n.file.Attr())
	}
	file, seen, err := n.openMetered(ctx, metered, path, flags&passedFlags)
	if err != nil {
		return nil, err
	}
	return coherence.Opened(seen, source.Share(file), flags, seen.At), nil
}

// openNamed is openAt on a source that remembers names. A file that loses a name gets a new ctime,
// so the server is asked about the name only then, and a warm open costs no more for it.
func (n *Node) openNamed(ctx context.Context, base source.Object, doubter source.Doubter, path string, flags int) (*coherence.Look, error) {
	ctime := n.file.Attr().Ctime.Time().UnixNano()
	for asked := ctime != n.namedAt.Load(); ; asked = true {
		if asked {
			doubter.Doubt(ctx, path)
		}
		look, err := n.fs.openAt(ctx, base, path, flags, n.file.Attr())
		if err != nil {
			return nil, err
		}
		now := look.Ctime.Time().UnixNano()
		if asked && now == ctime { // which it had before the server was asked
			n.namedAt.Store(ctime)
		}
		if asked || now == ctime {
			return look, nil
		}
		closeOpened(look)
		ctime = now
	}
}

// openAt opens what is at path, and looks at it. End the look with closeOpened.
func (fs *FS) openAt(ctx context.Context, base source.Object, path string, flags int, expected source.Attr) (*coherence.Look, error) {
	for try := 1; ; try++ {
		seen := fs.files.Asking()
		file, err := base.Open(ctx, path, flags&passedFlags)
		if err != nil {
			return nil, err
		}
		seen.Attr, err = file.Stat(ctx, source.Fresh)
		if err == nil && !seen.IsRegular() {
			err = unix.ELOOP
		}
		// Attributes that go by the name are the descriptor's only if they were the same before the open.
		if err == nil && (!seen.ByName() || seen.SameVersion(expected) || try == staleTries) {
			return coherence.Opened(seen, source.Share(file), flags, seen.At), nil
		}
		if source.Release(file); err != nil && (!errors.Is(err, unix.ESTALE) || try == staleTries) {
			return nil, err
		}
		expected = seen.Attr
	}
}

func closeOpened(look *coherence.Look) {
	look.Close()
	source.Release(look.Object)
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
		if !n.file.Connect(ctx, look) {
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

// Create makes a regular file in the folder n and opens it. Without O_EXCL, it opens
// the file that another client may have made first.
func (n *Node) Create(ctx context.Context, name string, flags int, mode uint32) (e Entry, h *Handle, err error) {
	fs, l := n.fs, n.link(name)
	err = n.changeIn(ctx, l, func(dir source.Object) error {
		look, made, err := n.createIn(ctx, dir, l, flags, mode)
		if err != nil {
			return err
		}
		defer closeOpened(look)
		c, use, err := fs.enterCreated(ctx, l, look, flags)
		if err != nil {
			return err
		}
		defer c.End()
		child := c.Node.Value
		if h = child.attach(ctx, use, nil); !made && flags&unix.O_TRUNC != 0 {
			if err := child.truncate(ctx, h, 0); err != nil {
				h.Close()
				return err
			}
		}
		e = fs.madeEntry(l, child)
		n.listed(l, child.file.Attr())
		return nil
	})
	if err != nil {
		return Entry{}, nil, err
	}
	h.start(ctx, false)
	return e, h, nil
}

func (n *Node) createIn(ctx context.Context, dir source.Object, l link, flags int, mode uint32) (_ *coherence.Look, made bool, _ error) {
	fs := n.fs
	for ctx.Err() == nil {
		seen := fs.files.Asking()
		file, err := dir.Create(ctx, l.Name, flags&passedFlags, mode)
		if n.named(l); err == nil {
			if seen.Attr, err = file.Stat(ctx, source.Fresh); err != nil {
				source.Release(file)
				return nil, false, err
			}
			n.vacate(l)
			return coherence.Opened(seen, source.Share(file), flags, seen.At), true, nil
		} else if !errors.Is(err, unix.EEXIST) || flags&unix.O_EXCL != 0 {
			return nil, false, err
		}
		// The kernel has checked no rights on that file, and alone can follow a symlink.
		if fs.Guard.Kernel && !fs.Guard.Source {
			return nil, false, errStaleName
		}
		look, err := fs.openAt(ctx, dir, l.Name, flags, source.Attr{})
		if err == nil || !source.IsGone(err) {
			return look, false, err
		} else if !errors.Is(err, unix.ENOENT) {
			return nil, false, errStaleName
		}
	}
	return nil, false, ctx.Err()
}

// enterCreated is enter for a file that must get a node even if it has lost its name already.
func (fs *FS) enterCreated(ctx context.Context, l link, look *coherence.Look, flags int) (c claim, use *coherence.Use, err error) {
	for range staleTries {
		seen := look.Observation
		seen.Stamp = fs.files.Stamp()
		var ours bool
		c, ours = fs.enter(l, seen, func(n *Node, _ bool) bool {
			use, err = n.file.Open(ctx, look, flags)
			return !errors.Is(err, coherence.ErrAnother)
		})
		if ours && err == nil {
			return c, use, nil
		}
		if c.End(); ours {
			break
		}
	}
	return claim{}, nil, err
}
