package mount

import "sync"

// A notifier tells the kernel to drop pages and names, from a goroutine that
// holds nothing a request could need.
type notifier struct {
	mu      sync.Mutex
	pending map[notice]struct{}
	senders int // goroutines
	sending int // those of them that wait for the kernel
}

// A notice is about a name in the folder node if name is set, and else about
// size bytes of node from off. A size of 0 reaches to the end.
type notice struct {
	node      uint64
	name      string
	off, size int64
}

// maxNotifying is how many notices may wait in the kernel at once, so that one
// behind a hung read does not hold up the others.
const maxNotifying = 64

// dropAttrs makes the kernel ask for fc's attributes again. It does not block.
func (fs *filesystem) dropAttrs(fc *face) {
	fs.server.InodeNotify(fc.id, -1, 0) // fails only for an inode that the kernel has forgotten
}

// dropName makes the kernel look a name up again, soon.
func (fs *filesystem) dropName(l link) {
	for _, dir := range fs.tree.facesOf(l.dir) {
		fs.notify(notice{node: dir.id, name: l.name})
	}
}

// notify sends n soon. It does not block.
func (fs *filesystem) notify(n notice) {
	q := &fs.notifier
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.pending == nil {
		q.pending = map[notice]struct{}{}
	}
	q.pending[n] = struct{}{}
	if q.senders < maxNotifying && q.senders < len(q.pending)+q.sending {
		q.senders++
		fs.work.Go(fs.sendNotices)
	}
}

func (fs *filesystem) sendNotices() {
	q := &fs.notifier
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.pending) > 0 {
		var n notice
		for n = range q.pending {
			break
		}
		delete(q.pending, n)
		q.sending++
		q.mu.Unlock()
		fs.send(n)
		q.mu.Lock()
		q.sending--
	}
	q.senders--
}

// send waits until the kernel has acted on n. The caller must hold no lock, and
// no request that holds a page or an inode's lock may be waiting for it.
func (fs *filesystem) send(n notice) {
	if n.name != "" {
		fs.server.EntryNotify(n.node, n.name)
	} else {
		fs.server.InodeNotify(n.node, n.off, n.size)
	}
}
