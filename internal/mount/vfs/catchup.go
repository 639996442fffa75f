package vfs

import (
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
)

// measureTries bounds the chase after a file that is being written.
const measureTries = 5

// catchUp brings the kernel's attributes of n up to date, and returns what is left to do.
// It drops the pages only with dropPages, or if it must. The caller holds no path lock.
func (n *Node) catchUp(dropPages bool) coherence.Catchup {
	kernel := n.fs.Kernel
	for range measureTries {
		c := n.file.Catchup()
		// The old last page ends in zeros, which a larger size would show to other handles.
		if c.DropPages && !n.at.IsFolder() && (dropPages || c.Resize && n.handles() > 1) {
			kernel.DropPages(n.ID(), 0, 0)
			n.file.AttrsDropped(c)
			n.file.PagesDropped(c)
		} else if c.DropAttrs {
			kernel.DropAttrs(n.ID())
			n.file.AttrsDropped(c)
		}
		if !c.Resize || n.at.IsFolder() {
			return c
		}
		size, err := kernel.Measure(n.ID())
		if err != nil {
			n.fs.unmeasured.Do(func() {
				n.fs.Log.Warn("cannot set a file's size in the kernel; sendfile and splice may use an old one", "cause", err)
			})
			return c
		} else if n.file.Measured(c, size) {
			return c
		}
	}
	return n.file.Catchup()
}

// TemporaryEntry returns an entry for n under a name that is not in the tree. The kernel has n already.
func (n *Node) TemporaryEntry() Entry {
	n.fs.tree.Count(n.at)
	return Entry{Node: n, Attrs: n.tell(n.timeouts().Attr)}
}

// minWatch is the shortest pause between two looks at an open file.
const minWatch = 50 * time.Millisecond

// watch looks at n within each attribute timeout while it is open.
func (n *Node) watch() {
	pause := max(n.timeouts().Attr/2, minWatch)
	n.mu.Lock()
	defer n.mu.Unlock()
	if open := n.open; open != nil && open.watch == nil && n.fs.running.Err() == nil {
		open.watch = time.AfterFunc(pause, func() {
			_ = n.refresh(n.fs.running) // the next look may fare better
			n.mu.Lock()
			open.watch = nil
			n.mu.Unlock()
			n.watch()
		})
	}
}
