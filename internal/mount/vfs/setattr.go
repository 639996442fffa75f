package vfs

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

func (n *Node) setAttr(ctx context.Context, h *Handle, change source.Change) (Attrs, error) {
	if n.fs.refusesChanges() {
		return Attrs{}, unix.EROFS
	}
	size := change.Size
	if change.Size = nil; size != nil {
		if err := n.withPathLock(ctx, func() error { return n.truncate(ctx, h, *size) }); err != nil {
			return Attrs{}, err
		}
	}
	if change != (source.Change{}) {
		excused := n.dropsPrivilegeOnly(change)
		err := n.alter(ctx, change.Mtime != nil, func(o source.Object) error { return o.SetAttr(ctx, change) })
		if err != nil && (!excused || !errors.Is(err, unix.EPERM)) {
			return Attrs{}, err
		}
	}
	attrs := n.tell(n.timeouts().Attr)
	n.file.Forced(attrs.Size)
	return attrs, nil
}

// dropsPrivilegeOnly reports whether change is the kernel's clearing of the setuid or
// setgid bit ahead of a write. If we may not make that, the write will.
func (n *Node) dropsPrivilegeOnly(change source.Change) bool {
	const privilege = unix.S_ISUID | unix.S_ISGID
	mode := n.file.Attr().Mode & 0o7777
	return n.fs.Guard.Kernel && !n.fs.Guard.Source && n.handles() > 0 && change.Mode != nil && change == source.Change{Mode: change.Mode} &&
		*change.Mode != mode && *change.Mode&^mode == 0 && (*change.Mode^mode)&^privilege == 0
}

// truncate sets the size through h if that can write, and else by name. The caller holds a path lock.
func (n *Node) truncate(ctx context.Context, h *Handle, size int64) error {
	defer n.changed()
	if h != nil && h.use.Writes() {
		return h.use.Truncate(ctx, size)
	}
	if !n.fs.trusting() {
		n.checkNames(ctx, n.fs.tree.Last(n.at))
	}
	err := n.with(ctx, true, func(o source.Object) error {
		seen, err := n.fs.files.Stat(ctx, o, source.Fresh)
		if err != nil {
			return err
		}
		look := &coherence.Look{Observation: seen, Object: o}
		defer look.Close()
		return n.file.Truncate(ctx, look, size)
	})
	if errors.Is(err, coherence.ErrAnother) {
		n.lose(n.fs.tree.Last(n.at), n.fs.files.Stamp())
		return errUnreachable
	}
	return err
}

// alter makes a change that leaves n's content and names alone.
func (n *Node) alter(ctx context.Context, setsMtime bool, change func(source.Object) error) error {
	if n.fs.refusesChanges() {
		return unix.EROFS
	}
	defer n.changed()
	return n.onFile(ctx, true, func(o source.Object) error {
		return n.file.Alter(ctx, coherence.Alteration{
			Before: borrow(o), After: borrow(o), SetsMtime: setsMtime, Apply: func() error { return change(o) },
		})
	})
}

// borrowed is an Object that its lender closes.
type borrowed struct{ source.Object }

func (borrowed) Close() error { return nil }

func borrow(o source.Object) func() (source.Object, error) {
	return func() (source.Object, error) { return borrowed{o}, nil }
}
