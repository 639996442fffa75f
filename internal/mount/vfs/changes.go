package vfs

import (
	"cmp"
	"context"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Every call that changes the source is here, and says what it changes; see announce.go.

// making is announce for a call that makes a name in n. If that fails afterwards, it is taken back from the kernel's count.
func (n *Node) making(ctx context.Context, moves bool, create func() (Entry, error), others ...target) (e Entry, _ error) {
	began := cluster.Now()
	err := n.fs.announce(ctx, moves, func() (err error) {
		e, err = create()
		return err
	}, append(others, target{node: n})...)
	if err != nil && e.Node != nil {
		n.fs.Forget(e.Node.ID(), 1)
		return Entry{}, err
	}
	n.inherit(e.Node, began)
	return e, err
}

// Create makes a regular file in the folder n and opens it. Without O_EXCL, it opens
// the file that another client may have made first.
func (n *Node) Create(ctx context.Context, name string, flags int, mode uint32) (e Entry, h *Handle, err error) {
	e, err = n.making(ctx, false, func() (e Entry, err error) {
		e, h, err = n.create(ctx, name, flags, mode)
		return e, err
	})
	if err != nil && h != nil {
		h.Close()
		return e, nil, err
	}
	return e, h, err
}

func (n *Node) makingBy(ctx context.Context, name string, create func(dir source.Object) error) (Entry, error) {
	return n.making(ctx, false, func() (Entry, error) { return n.make(ctx, name, create) })
}

// Mkdir is mkdir(2).
func (n *Node) Mkdir(ctx context.Context, name string, mode uint32) (Entry, error) {
	return n.makingBy(ctx, name, func(dir source.Object) error { return dir.Mkdir(ctx, name, mode) })
}

// Mknod is mknod(2).
func (n *Node) Mknod(ctx context.Context, name string, mode, rdev uint32) (Entry, error) {
	return n.makingBy(ctx, name, func(dir source.Object) error { return dir.Mknod(ctx, name, mode, rdev) })
}

// Symlink is symlink(2).
func (n *Node) Symlink(ctx context.Context, name, target string) (Entry, error) {
	return n.makingBy(ctx, name, func(dir source.Object) error { return dir.Symlink(ctx, name, target) })
}

// Link gives old the further name in the folder n.
func (n *Node) Link(ctx context.Context, name string, old *Node) (Entry, error) {
	if n.fs.Cluster != nil && !countsLinks(old.file.Attr()) {
		return Entry{}, errUncounted
	}
	return n.making(ctx, true, func() (Entry, error) { return n.addLink(ctx, name, old) }, target{node: old})
}

// Unlink is unlink(2).
func (n *Node) Unlink(ctx context.Context, name string) error {
	return n.fs.announce(ctx, false, func() error {
		return n.remove(ctx, name, func(dir source.Object) error { return dir.Unlink(ctx, name) })
	}, target{node: n})
}

// Rmdir is rmdir(2).
func (n *Node) Rmdir(ctx context.Context, name string) error {
	return n.fs.announce(ctx, false, func() error {
		return n.remove(ctx, name, func(dir source.Object) error {
			return n.fs.rmdirPastLingering(func() error { return dir.Rmdir(ctx, name) })
		})
	}, target{node: n, child: name})
}

// Rename is renameat2(2) from the folder n.
func (n *Node) Rename(ctx context.Context, name string, toDir *Node, toName string, flags uint32) error {
	fs, rename := n.fs, func() error { return n.move(ctx, name, toDir, toName, flags) }
	if fs.Cluster == nil {
		return rename()
	}
	moved, _, _ := fs.tree.Child(n.link(name))
	files, trees := []target{{node: n}, {node: toDir}}, []target{{node: n, child: name}, {node: toDir, child: toName}}
	if moved == nil || moved.IsFolder() || flags&unix.RENAME_EXCHANGE != 0 {
		return fs.announce(ctx, true, rename, trees...)
	}
	err := fs.announce(ctx, true, rename, files...)
	if err == nil && !fs.isFileAt(toDir, toName, moved) { // a folder had just taken the name
		err = fs.announce(ctx, true, func() error { return nil }, trees...)
	}
	return err
}

// SetAttr changes n's attributes. h is the handle of an ftruncate, or nil.
func (n *Node) SetAttr(ctx context.Context, h *Handle, change source.Change) (attrs Attrs, _ error) {
	err := n.fs.announce(ctx, false, func() (err error) {
		attrs, err = n.setAttr(ctx, h, change)
		return err
	}, target{node: n, under: change.Mode != nil || change.UID != nil || change.GID != nil})
	return attrs, err
}

// changeXattr takes a change of any of the system's own for one of rights.
func (n *Node) changeXattr(ctx context.Context, name string, change func(source.Object) error) error {
	defer n.fs.Kernel.DropAttrs(n.ID()) // an ACL changes the mode
	return n.fs.announce(ctx, false, func() error { return n.alter(ctx, false, change) }, target{node: n, under: strings.HasPrefix(name, "system.")})
}

// Setxattr is setxattr(2).
func (n *Node) Setxattr(ctx context.Context, name string, value []byte, flags int) error {
	return n.changeXattr(ctx, name, func(o source.Object) error { return o.Setxattr(ctx, name, value, flags) })
}

// Removexattr is removexattr(2).
func (n *Node) Removexattr(ctx context.Context, name string) error {
	return n.changeXattr(ctx, name, func(o source.Object) error { return o.Removexattr(ctx, name) })
}

// Open opens a regular file.
func (n *Node) Open(ctx context.Context, flags int) (h *Handle, err error) {
	if flags&unix.O_TRUNC == 0 {
		return n.openFile(ctx, flags)
	}
	err = n.fs.announce(ctx, false, func() (err error) {
		h, err = n.openFile(ctx, flags)
		return err
	}, target{node: n})
	if err != nil && h != nil {
		h.Close()
		n.Unsure()
		return nil, err
	}
	return h, err
}

// edit changes the content, which the source may not have until it is flushed.
func (h *Handle) edit(change func() error) error {
	if h.node.fs.refusesChanges() {
		return unix.EROFS
	}
	defer h.node.changed()
	h.edited.Store(true)
	return change()
}

func (h *Handle) write(ctx context.Context, data []byte, off int64, appending bool) (written int, _ error) {
	n := h.node
	h.writers.add(ctx)
	if n.file.Attr().Mode&(unix.S_ISUID|unix.S_ISGID) != 0 { // the source may clear those
		defer n.fs.Kernel.DropAttrs(n.ID())
	}
	err := h.edit(func() (err error) {
		written, err = h.use.Write(ctx, data, off, appending)
		return err
	})
	return written, err
}

// Write writes data at off, or with appending at the end of the file.
func (h *Handle) Write(ctx context.Context, data []byte, off int64, appending bool) (written int, _ error) {
	err := h.node.fs.announce(ctx, false, func() (err error) {
		written, err = h.write(ctx, data, off, appending)
		return err
	}, target{node: h.node})
	return written, err
}

// WriteBack is Write for the pages of a shared mapping.
func (h *Handle) WriteBack(ctx context.Context, data []byte, off int64) (written int, _ error) {
	h.edited.Store(true)
	err := h.send(ctx, func() (err error) {
		written, err = h.write(ctx, data, off, false)
		return err
	})
	return written, err
}

// Allocate is fallocate(2).
func (h *Handle) Allocate(ctx context.Context, mode uint32, off, length int64) error {
	return h.node.fs.announce(ctx, false, func() error {
		return h.edit(func() error { return h.use.Allocate(ctx, mode, off, length) })
	}, target{node: h.node})
}

// send passes on what has been written already, even if that cannot be announced. An SMB server shows a change only at the close.
func (h *Handle) send(ctx context.Context, flush func() error) error {
	if fs := h.node.fs; fs.Cluster == nil || !h.edited.Load() || fs.refusesChanges() {
		return flush()
	}
	once := sync.OnceValue(flush)
	err := h.node.fs.announce(ctx, false, once, target{node: h.node})
	return cmp.Or(once(), err)
}
