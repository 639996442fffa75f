package vfs

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// inFolder calls fn with the folder n at the source, for a change to its names.
func (n *Node) inFolder(ctx context.Context, fn func(dir source.Object) error) error {
	if n.fs.refusesChanges() {
		return unix.EROFS
	}
	if err := n.guardPath(ctx, !n.fs.trusting()); err != nil {
		return err
	}
	return n.with(ctx, true, fn)
}

// changeIn is inFolder for the making of the name l.
func (n *Node) changeIn(ctx context.Context, l link, fn func(dir source.Object) error) error {
	pathLock, err := n.fs.tree.LockPathTo(ctx, l)
	if err != nil {
		return err
	}
	err = n.inFolder(ctx, fn)
	pathLock.End()
	return n.finalErrorOfWalk(ctx, err, false)
}

// named notes that we have made or removed the name l in n, or tried to.
func (n *Node) named(l link) {
	path, _ := n.fs.tree.Path(l)
	n.file.Touched()
	n.fs.listings.Drop(n.at.Number())
	n.fs.changed(path, true)
}

// vacate forgets the file that had the name l before we made that anew.
func (n *Node) vacate(l link) {
	if old, _, _ := n.fs.tree.Child(l); old != nil {
		old.Value.lose(l, n.fs.files.Stamp())
	}
}

// make runs create, and looks its result up.
func (n *Node) make(ctx context.Context, name string, create func(dir source.Object) error) (e Entry, err error) {
	fs, l := n.fs, n.link(name)
	err = n.changeIn(ctx, l, func(dir source.Object) error {
		err := create(dir)
		if n.named(l); err != nil {
			return err
		}
		n.vacate(l)
		seen := fs.files.Asking()
		o, err := fs.find(ctx, dir, name)
		if err == nil {
			defer source.Release(o)
			seen.Attr, err = o.Stat(ctx, source.Recent)
		}
		if errors.Is(err, unix.ESTALE) { // it must not be made a second time
			return unix.ENOENT
		} else if err != nil {
			return err
		}
		c := fs.enterSeen(ctx, l, seen, o)
		defer c.End()
		e = fs.entry(l, c.Node.Value)
		n.listed(l, seen.Attr)
		return nil
	})
	return e, err
}

func (n *Node) addLink(ctx context.Context, name string, old *Node) (e Entry, err error) {
	fs, l := n.fs, n.link(name)
	pathLock, err := fs.tree.LockPaths(ctx, n.at, old.at)
	if err != nil {
		return e, err
	}
	blamed := old
	err = old.with(ctx, true, func(o source.Object) error {
		blamed = n
		return n.inFolder(ctx, func(dir source.Object) error {
			defer n.named(l)
			return old.file.Alter(ctx, coherence.Alteration{Before: borrow(o), After: borrow(o), Apply: func() error { return dir.Link(ctx, name, o) }})
		})
	})
	if err == nil {
		path, _ := fs.tree.Path(l)
		n.vacate(l)
		fs.Contents.Retire(path)
		old.changed()
		seen := fs.files.Asking()
		seen.Attr = old.file.Attr()
		fs.tree.Confirm(l, old.at, seen)
		e = fs.madeEntry(l, old)
		n.listed(l, seen.Attr)
	} else if errors.Is(err, source.ErrByPathOnly) {
		err = unix.ENOENT
	}
	pathLock.End()
	return e, blamed.finalErrorOfWalk(ctx, err, false)
}

func (fs *FS) at(ctx context.Context, dir source.Object, name string) func() (source.Object, error) {
	return func() (source.Object, error) { return fs.find(ctx, dir, name) }
}

// removing calls remove, which takes the name l in dir from n. n is nil if we know no
// file by that name.
func (fs *FS) removing(ctx context.Context, n *Node, dir source.Object, l link, remove func() error) error {
	path, _ := fs.tree.Path(l)
	if n == nil {
		err := remove()
		if err == nil {
			fs.Contents.Retire(path)
		}
		return err
	}
	for _, other := range fs.tree.Names(n.at) {
		if attr := n.file.Attr(); other.Link != l && other.Rooted && (attr.HasOtherNames() || attr.Numbering <= source.Transient) {
			after := func() (o source.Object, err error) {
				err = fs.fromTop(ctx, func(top source.Object) (err error) {
					o, err = fs.find(ctx, top, other.Path)
					return err
				})
				return o, err
			}
			return n.file.Alter(ctx, coherence.Alteration{Before: fs.at(ctx, dir, l.Name), After: after, From: path, To: other.Path, Apply: remove})
		}
	}
	last := !n.file.Attr().HasOtherNames()
	hidden, err := n.file.Unlink(path, remove)
	n.unlinked.Store(last && err == nil && !n.isLinkedStill(ctx))
	if hidden {
		fs.lastHidden.Store(time.Now().UnixNano())
	}
	return err
}

// readyToLose sees to it that those who read n, which may be nil, can do without its name in dir.
func (n *Node) readyToLose(ctx context.Context, dir source.Object, name string) {
	if n != nil && n.file.NeedsConnect() {
		ctx := source.As(ctx, n.openers()[0])
		_ = n.connecting(ctx)(dir, name) // if that fails, they still have the cache
	}
}

func valueOf(at *nodeAt) *Node {
	if at == nil {
		return nil
	}
	return at.Value
}

func (n *Node) remove(ctx context.Context, name string, remove func(dir source.Object) error) error {
	fs, l := n.fs, n.link(name)
	fs.lookups.await(ctx, l)
	move, err := fs.tree.Move(ctx, l)
	if err != nil {
		return err
	}
	child, stamp := valueOf(move.Nodes[0]), fs.files.Stamp()
	err = n.inFolder(ctx, func(dir source.Object) error {
		defer n.named(l)
		child.readyToLose(ctx, dir, name)
		return fs.removing(ctx, child, dir, l, func() error { return remove(dir) })
	})
	blamed := n
	switch {
	case err == nil:
		caller, _ := callerOf(ctx)
		fs.tree.Remove(l, caller.Walker)
		n.unlisted(name)
	case child != nil && errors.Is(err, unix.ENOENT):
		child.lose(l, stamp)
	case child.isRetyped(ctx, err):
		blamed, err = child, errStaleName
	}
	move.End()
	return blamed.finalErrorOfWalk(ctx, err, false)
}

// isRetyped reports whether err has come of the kernel's taking a folder for the file n, or
// the reverse. n may be nil.
func (n *Node) isRetyped(ctx context.Context, err error) bool {
	if n == nil || !errors.Is(err, unix.EISDIR) && !errors.Is(err, unix.ENOTDIR) {
		return false
	}
	var found source.Object
	if _, err = n.byName(ctx, n.finding(ctx, true, &found)); err == nil {
		source.Release(found)
	}
	return errors.Is(err, errUnreachable)
}
