package vfs

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Both make the kernel walk its path again; see [Node.finalError].
var (
	errUnreachable = fmt.Errorf("nothing leads to the file any more: %w", unix.ESTALE)
	errStaleName   = fmt.Errorf("the request may have come by a name that is another file's: %w", unix.ESTALE)
)

// A visit does something with what is at path under base, if that is its node's
// file. If not, it returns an error that isMiss reports.
type visit func(base source.Object, path string) error

func isMiss(err error) bool { return source.IsGone(err) || errors.Is(err, coherence.ErrAnother) }

// byName visits n's names until one leads to it, and returns that. Those that do
// not, it loses. The caller holds a path lock to n, as for all that follows.
func (n *Node) byName(ctx context.Context, try visit) (link, error) {
	if n.isRoot() {
		return link{}, n.fs.fromTop(ctx, func(top source.Object) error { return try(top, "") })
	}
	for _, name := range n.fs.tree.Names(n.at) {
		if err := n.atName(ctx, name, try); !errors.Is(err, errUnreachable) {
			return name.Link, err
		}
	}
	return link{}, errUnreachable
}

func (n *Node) atName(ctx context.Context, name nametree.Name[*Node], try visit) error {
	stamp, parent := n.fs.files.Stamp(), name.Dir.Value
	var err error
	if name.Rooted {
		err = n.fs.fromTop(ctx, func(top source.Object) error {
			n.doubtFolders(ctx, top, name)
			return try(top, name.Path)
		})
	}
	// If the whole path fails, the fault may lie with any folder on it.
	if doubtful := isMiss(err) || n.fs.refusesUs(ctx, err); !name.Rooted || doubtful && !parent.isRoot() && parent.hasNumber() {
		dir, dirErr := parent.reach(ctx)
		if dirErr != nil {
			return dirErr
		}
		defer source.Release(dir)
		err = try(dir, name.Name)
	}
	if isMiss(err) {
		n.lose(name.Link, stamp)
		return errUnreachable
	}
	return err
}

func (n *Node) hasNumber() bool { return n.file.Attr().Numbering != source.Unnumbered }

// refusesUs reports whether err may say no more than that a folder on the way is closed.
func (fs *FS) refusesUs(ctx context.Context, err error) bool {
	return errors.Is(err, unix.EACCES) && source.CallerOf(ctx).Credentials != nil
}

// lose takes a name from n, since the source had no n there when it was asked at stamp.
func (n *Node) lose(l link, stamp uint64) {
	n.fs.tree.Lose(l, n.at, stamp)
	if len(n.fs.tree.Names(n.at)) == 0 {
		n.file.Nameless()
	}
}

// find is Find for an object that the caller has reached already, and so may do
// without the rights to. But a server that squashes root may refuse us, and not them.
func (fs *FS) find(ctx context.Context, base source.Object, path string) (source.Object, error) {
	o, err := base.Find(source.As(ctx, nil), path)
	if fs.refusesUs(ctx, err) {
		return base.Find(ctx, path)
	}
	return o, err
}

// finding returns the visit that finds n, and leaves it in found. With fresh, it
// also brings n up to date.
func (n *Node) finding(ctx context.Context, fresh bool, found *source.Object) visit {
	return func(base source.Object, path string) error {
		seen := n.fs.files.Asking()
		o, err := n.fs.find(ctx, base, path)
		if err != nil {
			return err
		}
		switch attr := n.file.Attr(); {
		case fresh, attr.IsRegular() && !attr.Stable() && n.file.InUse(): // only a close look tells that from another
			if seen.Attr, err = n.statAgain(ctx, o); err == nil {
				err = n.observe(ctx, seen, o)
			}
		case attr.Numbering != source.Unnumbered && !n.isRoot():
			if attr, err = o.Stat(ctx, source.Known); err == nil && !n.file.Resembles(attr) {
				err = coherence.ErrAnother
			}
		}
		if err != nil {
			source.Release(o)
			return err
		}
		*found = o
		return nil
	}
}

func (n *Node) observe(ctx context.Context, seen source.Observation, o source.Object) error {
	if n.isRoot() { // the top is whatever folder has its path
		seen.ID = n.file.Attr().ID
	}
	look := &coherence.Look{Observation: seen, Object: o}
	defer look.Close()
	if !n.file.Observe(ctx, look) {
		return coherence.ErrAnother
	}
	return nil
}

// reach returns n's file at the source, to be closed.
func (n *Node) reach(ctx context.Context) (source.Object, error) { return n.reachWith(ctx, false) }

// revisit brings n up to date by its name. The caller holds a path lock.
func (n *Node) revisit(ctx context.Context) error {
	o, err := n.reachWith(ctx, true)
	if err == nil {
		source.Release(o)
	}
	return err
}

// reachWith is reach, and with fresh it brings n up to date as well.
func (n *Node) reachWith(ctx context.Context, fresh bool) (found source.Object, _ error) {
	try := n.finding(ctx, fresh, &found)
	_, err := n.byName(ctx, try)
	if !errors.Is(err, errUnreachable) && !n.fs.refusesUs(ctx, err) {
		return found, err
	}
	if found = n.anchor(ctx); found == nil {
		return nil, err
	}
	if fresh {
		seen, err := n.fs.files.Stat(ctx, found, source.Fresh)
		if err == nil {
			err = n.observe(ctx, seen, found)
		}
		if err != nil {
			if source.Release(found); isMiss(err) {
				err = errUnreachable
			}
			return nil, err
		}
	}
	return found, nil
}

// held returns a descriptor whose calls go to n's file, to be closed, or nil.
func (n *Node) held() source.Object {
	if n.file.State() == coherence.Frozen && n.file.Attr().ByName() {
		return nil // all but reads and writes go by the name
	}
	if held := n.file.Held(); held != nil {
		return held
	}
	return nil
}

// anchor returns n's file without the help of its names, to be closed, or nil.
func (n *Node) anchor(ctx context.Context) source.Object {
	if held := n.held(); held != nil || n.file.State() == coherence.Frozen {
		return held
	}
	o, err := n.fs.Source.Recover(ctx, n.file.Attr().ID)
	if err == nil {
		return o
	} else if errors.Is(err, unix.EOPNOTSUPP) && (n.at.IsFolder() || n.file.InUse() || n.wasRead.Load()) {
		return n.search(ctx)
	}
	return nil
}

// search looks for n under another name in the folder where it was last. That finds
// a working directory after the most common kind of rename, which nothing else
// does without root: the kernel does not tell us that a process has one.
func (n *Node) search(ctx context.Context) source.Object {
	attr, last := n.file.Attr(), n.fs.tree.Last(n.at)
	if attr.Numbering < source.Unproven || last.Dir == nil || n.searched.Load() {
		return nil
	}
	dir, err := last.Dir.Value.reach(ctx)
	if err != nil {
		return nil
	}
	defer source.Release(dir)
	seen := n.fs.files.Asking()
	entries, err := dir.List(ctx)
	for _, e := range entries {
		if e.Ino != attr.Ino {
			continue
		}
		o, err := dir.Find(ctx, e.Name)
		if err != nil {
			continue
		}
		if seen.Attr, err = o.Stat(ctx, source.Known); err == nil && n.file.Recognizes(seen.Attr) {
			n.fs.tree.Confirm(link{Dir: last.Dir, Name: e.Name}, n.at, seen)
			return o
		}
		source.Release(o)
	}
	n.searched.Store(err == nil)
	return nil
}

// checkNames loses those of n's names that the kernel may be using and that are
// no longer its own. The name checked is known to be.
func (n *Node) checkNames(ctx context.Context, checked link) {
	for _, name := range n.fs.tree.Names(n.at) {
		var found source.Object
		if name.Link != checked && name.Leased && n.atName(ctx, name, n.finding(ctx, true, &found)) == nil {
			source.Release(found)
		}
	}
}

// admit returns errStaleName if the caller may have reached n by a stale name.
func (n *Node) admit(ctx context.Context) error {
	if caller, ok := callerOf(ctx); ok && !n.fs.tree.Admits(n.at, caller.Walker) {
		return errStaleName
	}
	return nil
}

// finalError turns the errors that are meant to make the kernel walk again into the
// caller's answer, and prepares for that walk. The caller holds no path lock.
func (n *Node) finalError(ctx context.Context, err error, writes bool) error {
	caller, ok := callerOf(ctx)
	if !ok || !errors.Is(err, errUnreachable) && !errors.Is(err, errStaleName) {
		return err
	}
	if errors.Is(err, errUnreachable) && !n.file.Attr().IsRegular() && n.fs.tree.Returned(n.at, caller.Walker) {
		return unix.ENOENT // as in a working directory that was removed
	}
	n.fs.tree.PrepareRetry(n.at, caller.Walker, writes)
	return unix.ESTALE
}

// finalErrorOfWalk is finalError for the request that ends a walk, which a readlink or a stat may not.
func (n *Node) finalErrorOfWalk(ctx context.Context, err error, writes bool) error {
	if caller, ok := callerOf(ctx); ok && !errors.Is(err, unix.ESTALE) {
		n.fs.tree.Served(caller.Walker)
	}
	return n.finalError(ctx, err, writes)
}

// withPathLock runs work with a path lock to n, and passes its error through finalError.
func (n *Node) withPathLock(ctx context.Context, work func() error) error {
	pathLock, err := n.fs.tree.LockPaths(ctx, n.at)
	if err != nil {
		return err
	}
	err = work()
	pathLock.End()
	return n.finalError(ctx, err, false)
}

// staleTries is how often a call is made that meets a stale NFS handle. Each
// failure makes the client look one more name up again.
const staleTries = 3

// with calls fn with n's file at the source. With admitted, it first makes sure
// that the caller has not come by a stale name.
func (n *Node) with(ctx context.Context, admitted bool, fn func(source.Object) error) (err error) {
	for try := range staleTries {
		var o source.Object
		if o, err = n.reachWith(ctx, try > 0); err != nil {
			return err
		}
		if admitted {
			err = n.admit(ctx)
		}
		if err == nil {
			err = fn(o)
		}
		source.Release(o)
		switch {
		case !source.IsGone(err) || errors.Is(err, errStaleName) || errors.Is(err, errUnreachable):
			return err
		case errors.Is(err, unix.ESTALE):
		case n.at.IsFolder() && errors.Is(err, unix.ENOENT):
			return err
		default: // a source without numbers has not told us yet if n itself is gone
			if lost := n.revisit(ctx); errors.Is(lost, errUnreachable) {
				return lost
			}
			return err
		}
	}
	return err
}

// onFile calls fn with n's file, for a call that may have come by a name or by a
// descriptor. If n is open here it goes to the open file, whatever has become of the
// name. changes says that it must not go astray otherwise.
func (n *Node) onFile(ctx context.Context, changes bool, fn func(source.Object) error) error {
	return n.withPathLock(ctx, func() error {
		if held := n.held(); held != nil {
			err := source.ErrByPathOnly
			if !n.file.Attr().ByName() {
				err = fn(held)
			}
			if source.Release(held); !errors.Is(err, source.ErrByPathOnly) && !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.ESTALE) {
				return err
			}
		}
		err := n.with(ctx, changes && n.handles() == 0, fn)
		if errors.Is(err, source.ErrByPathOnly) {
			return errUnreachable
		}
		return err
	})
}
