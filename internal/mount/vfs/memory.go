package vfs

import (
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/packed"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A packer is the nametree.Packer of an FS.
type packer struct{ fs *FS }

func (packer) Pack(w *packed.Writer, n *Node, path string) bool {
	if !n.mu.TryLock() {
		return false
	}
	defer n.mu.Unlock()
	if n.open != nil || n.dropping != nil && !tasks.Closed(n.dropping) {
		return false
	}
	target := n.target.Load()
	w.Int(n.namedAt.Load())
	if w.Flags(n.searched.Load(), n.wasOpened.Load(), n.wasRead.Load(), target != nil); target != nil {
		w.Text(target.path)
		w.Time(target.at)
	}
	return n.file.Pack(w, path)
}

func (p packer) Unpack(r *packed.Reader, at *nodeAt, path string) *Node {
	n := &Node{fs: p.fs, at: at}
	n.namedAt.Store(r.Int())
	var searched, wasOpened, wasRead, hasTarget bool
	if r.Flags(&searched, &wasOpened, &wasRead, &hasTarget); hasTarget {
		n.target.Store(&linkTarget{r.Text(), r.Time()})
	}
	n.searched.Store(searched)
	n.wasOpened.Store(wasOpened)
	n.wasRead.Store(wasRead)
	n.file.Unpack(p.fs.files, (*host)(n), r, path)
	return n
}

// Grown returns a channel that has an element whenever the FS may have come to take more memory.
func (fs *FS) Grown() <-chan struct{} { return fs.tree.Added() }

// Rest packs the nodes that have been left alone since a few calls ago, and reports whether more may follow.
func (fs *FS) Rest() (more bool) { return fs.tree.Rest() }

// Unused returns up to count nodes that the kernel may be asked to forget.
func (fs *FS) Unused(count int) []nametree.Unused { return fs.tree.Unused(count) }
