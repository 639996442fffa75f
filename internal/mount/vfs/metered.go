package vfs

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// On a source whose requests cost money, an open by any path takes one:
//
//   - A folder that we know is passed without asking. Its attributes stay old, so a stat or an
//     opendir that ends there asks, and what lies beneath it is asked for by its whole path.
//   - A file's look-up asks, and gives the kernel no lease. So the open that its thread makes
//     next is part of the same call, and needs no answer of its own.

// answerLife bounds the wait for that open.
const answerLife = time.Second

// An answer is what the source has said in a thread's last look-up.
type answer struct {
	thread uint32
	node   *Node
	link   link
	seen   source.Observation
}

// answers has room for some threads. One that loses its place asks again.
type answers [64]atomic.Pointer[answer]

func (as *answers) of(thread uint32) *atomic.Pointer[answer] { return &as[thread%uint32(len(as))] }

func (fs *FS) savesRequests() bool { return fs.info.Metered && !fs.trusting() }

// assume answers a look-up from the tree, where that is safe on a metered source.
func (n *Node) assume(l link) (claim, bool) {
	known, _, at := n.fs.tree.Child(l)
	if known == nil || !n.fs.savesRequests() || !known.IsFolder() && (time.Since(at) >= known.Value.nameTimeout(l) || !known.Value.isRecent()) {
		return claim{}, false
	}
	return n.fs.tree.ClaimChild(l, known)
}

// keepAnswer keeps what a look-up that began at began has learnt of n for the open that may
// follow. It returns when the source was asked, or zero if the kernel may have a lease instead.
func (n *Node) keepAnswer(ctx context.Context, l link, began time.Time) time.Time {
	caller, _ := callerOf(ctx)
	_, stamp, at := n.fs.tree.Child(l)
	attr := n.file.Attr()
	if !n.fs.savesRequests() || caller.Thread == 0 || !attr.IsRegular() || at.Before(began) {
		return time.Time{}
	}
	n.fs.answers.of(caller.Thread).Store(&answer{caller.Thread, n, l, source.Observation{Attr: attr, Stamp: stamp, At: at}})
	return at
}

// takeAnswer returns what the source has said of n during the caller's present call, if anything.
func (n *Node) takeAnswer(ctx context.Context) (source.Observation, bool) {
	caller, _ := callerOf(ctx)
	a := n.fs.answers.of(caller.Thread).Swap(nil)
	if a == nil || a.thread != caller.Thread || a.node != n || time.Since(a.seen.At) > answerLife || n.fs.tree.LeasedAt(a.link, a.seen.At) {
		return source.Observation{}, false
	}
	return a.seen, true
}

// openMetered opens n, which is at path under base, with as few requests as its first read allows.
func (n *Node) openMetered(ctx context.Context, base source.MeteredObject, path string, flags int) (source.File, source.Observation, error) {
	if seen, ok := n.takeAnswer(ctx); ok {
		file, err := base.OpenKnown(ctx, path, seen.Attr)
		return file, seen, err
	}
	seen, size := n.fs.files.Asking(), n.file.Attr().Size
	var file source.File
	var err error
	if stored, _, _ := n.file.Stored(); stored > 0 || size == 0 || n.handles() > 0 || n.fs.Contents.HasPeers() {
		file, err = base.Open(ctx, path, flags)
	} else if size <= smallFile {
		file, err = base.OpenReading(ctx, path, int(size))
	} else {
		file, err = base.OpenReading(ctx, path, store.Granule)
	}
	if err == nil {
		seen.Attr, err = file.Stat(ctx, source.Known)
	}
	return file, seen, err
}

// statAgain is a Fresh stat of o, which was n.
func (n *Node) statAgain(ctx context.Context, o source.Object) (source.Attr, error) {
	if metered, ok := o.(source.MeteredObject); ok && n.at.IsFolder() {
		return metered.StatFolder(ctx, n.handles() > 0) // which is so in an opendir
	}
	return o.Stat(ctx, source.Fresh)
}
