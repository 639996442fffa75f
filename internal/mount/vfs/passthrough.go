package vfs

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// The kernel cannot have one inode open on a blob and through its pages, nor on two
// blobs, and it never tells us of a read in passthrough. So such a file freezes at any
// change: its holders keep what they opened, and the name goes to a second inode.

// passthrough is whether the kernel may read complete blobs by itself.
type passthrough struct {
	on           atomic.Bool
	opens, bytes atomic.Int64
	warned       sync.Once
}

// A backing is the blob that a node's handles are open on.
type backing struct {
	id      int32
	blob    store.BackingRef
	handles int
}

// EnablePassthrough lets the kernel read complete blobs by itself.
func (fs *FS) EnablePassthrough() { fs.passthrough.on.Store(true) }

// Passthrough returns how many opens were in passthrough, and the size of their files in all.
func (fs *FS) Passthrough() (opens, bytes int64) {
	return fs.passthrough.opens.Load(), fs.passthrough.bytes.Load()
}

// passThrough returns the backing file for a new handle, or 0. The first handle
// decides for all that overlap it.
func (h *Handle) passThrough(ctx context.Context) int32 {
	p := &h.node.fs.passthrough
	if !p.on.Load() {
		return 0
	}
	h.open.backed.Lock()
	defer h.open.backed.Unlock()
	if h.open.backing == nil {
		if h.open.backing = h.back(ctx); h.open.backing == nil {
			return 0
		}
	}
	h.open.backing.handles++
	p.opens.Add(1)
	p.bytes.Add(h.catchup.Size)
	return h.open.backing.id
}

func (h *Handle) back(ctx context.Context) *backing {
	n, fs := h.node, h.node.fs
	// The second walk of a writer must not meet a file that it cannot open either.
	if contested, _ := fs.tree.Contested(fs.tree.Last(n.at).Name); contested || n.handles() > 1 {
		return nil
	}
	ref, ok := h.use.Back(ctx)
	if !ok {
		return nil
	}
	b := &backing{blob: ref}
	err := ref.Control(func(fd int) (err error) {
		b.id, err = fs.Kernel.Back(fd)
		return err
	})
	if err != nil {
		ref.Release()
		n.file.Unback()
		fs.passthrough.warned.Do(func() { fs.Log.Warn("passthrough failed; such reads are spliced instead", "cause", err) })
		return nil
	}
	return b
}

func (h *Handle) endPassthrough() {
	if h.Backing == 0 {
		return
	}
	h.open.backed.Lock()
	defer h.open.backed.Unlock()
	b := h.open.backing
	if b.handles--; b.handles == 0 {
		h.node.fs.Kernel.Unback(b.id)
		b.blob.Release()
		h.node.file.Unback()
		h.open.backing = nil
	}
}

func (n *Node) isBacked() bool {
	n.mu.Lock()
	open := n.open
	if n.mu.Unlock(); open == nil {
		return false
	}
	open.backed.Lock()
	defer open.backed.Unlock()
	return open.backing != nil
}
