package vfs

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

func (n *Node) create(ctx context.Context, name string, flags int, mode uint32) (e Entry, h *Handle, err error) {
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
