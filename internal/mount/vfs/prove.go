package vfs

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// prove is lookup for a contested name. The server itself answers, and the file is
// held for a while, so that an open which follows gets it even if it has lost the name.
func (n *Node) prove(ctx context.Context, l link, writes bool) (c claim, err error) {
	known, _, _ := n.fs.tree.Child(l)
	n.fs.letGo(valueOf(known))
	fs, began := n.fs, n.fs.files.Asking()
	err = n.with(ctx, false, func(dir source.Object) (err error) {
		for range staleTries {
			if c, err = fs.proveIn(ctx, dir, l, writes); !errors.Is(err, unix.ELOOP) { // a file has given way to something else
				break
			}
		}
		return err
	})
	return c, n.lookedUp(ctx, l, began, err)
}

func (fs *FS) proveIn(ctx context.Context, dir source.Object, l link, writes bool) (claim, error) {
	seen := fs.files.Asking()
	source.Doubt(ctx, dir, l.Name)
	found, err := dir.Find(ctx, l.Name)
	if err != nil {
		return claim{}, err
	}
	o := source.Share(found)
	defer source.Release(o)
	if seen.Attr, err = o.Stat(ctx, source.Fresh); err == nil {
		err = fs.guardSpecial(ctx, o, seen.Attr)
	}
	if err != nil {
		return claim{}, err
	}
	modes := []int{unix.O_RDONLY}
	if writes && !seen.Stable() { // a file with a handle can be opened again for writing
		modes = []int{unix.O_RDWR, unix.O_RDONLY, unix.O_WRONLY}
	}
	for i := 0; i < len(modes) && seen.IsRegular(); i++ {
		if c, err := fs.openProven(ctx, dir, l, modes[i], seen.Attr); err == nil || source.IsGone(err) {
			return c, err
		}
	}
	c := fs.enterSeen(ctx, l, seen, o)
	switch n := c.Node.Value; {
	case !n.file.Resembles(seen.Attr):
	case seen.IsDir() && n.hasNumber():
		fs.proven.add(n, n.file.Hold(o.Hold()))
	case n.isSymlink():
		_, _ = n.readTarget(ctx, o) // the walk's own readlink will meet any error
	}
	return c, nil
}

func (fs *FS) openProven(ctx context.Context, dir source.Object, l link, flags int, expected source.Attr) (claim, error) {
	look, err := fs.openAt(ctx, dir, l.Name, flags, expected)
	if err != nil {
		return claim{}, err
	}
	defer closeOpened(look)
	var use *coherence.Use
	c, ours := fs.enter(l, look.Observation, func(n *Node, _ bool) bool {
		use, err = n.file.Open(ctx, look, flags)
		return !errors.Is(err, coherence.ErrAnother)
	})
	if ours && err == nil {
		fs.proven.add(c.Node.Value, func() { _ = use.Close(fs.running) }) // it has written nothing
	}
	return c, nil
}
