package vfs

import (
	"context"
	"errors"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Attrs are a node's attributes, for a reply to the kernel.
type Attrs struct {
	source.Attr
	Number uint64 // st_ino
	Lasts  time.Duration
}

// lasts reports whether what the source said age ago may still be trusted. What was
// never said, or has been changed by us since, has the greatest age.
func (fs *FS) lasts(age, timeout time.Duration) bool {
	return (age < timeout || fs.MetaCache && age < math.MaxInt64) && !fs.predatesReturn(age)
}

// left returns what remains of timeout for what the source said age ago.
func (fs *FS) left(age, timeout time.Duration) time.Duration {
	switch offline := fs.isOffline(); { // first, since the outage may end meanwhile
	case !fs.lasts(age, timeout):
		return 0
	case offline:
		return min(timeout, outageLease)
	case fs.MetaCache:
		return timeout
	}
	return timeout - age
}

func (n *Node) isRecent() bool {
	_, age := n.file.Version()
	return n.fs.lasts(age, n.timeouts().Attr) || n.attrCover() > 0
}

// tell returns the attributes, which the caller passes to the kernel.
func (n *Node) tell(timeout time.Duration) Attrs {
	attr, age := n.file.Tell()
	return Attrs{Attr: attr, Number: n.at.Number(), Lasts: max(n.fs.left(age, timeout), n.fs.cover(n.delegation(), age))}
}

// RecentAttrs is Attrs if that needs no request, and reports whether it does. It does not block.
func (n *Node) RecentAttrs() (Attrs, bool) {
	// Before the kernel refuses a call by a folder's mode, it asks again.
	if !n.isRecent() || n.isDropping() || n.fs.Guard.Kernel && n.at.IsFolder() && !n.trusting() {
		return Attrs{}, false
	}
	return n.tell(n.timeouts().Attr), true
}

// Attrs asks the source for n's attributes.
func (n *Node) Attrs(ctx context.Context) (Attrs, error) {
	var err error
	switch {
	case n.isRoot():
		n.refreshTop(ctx)
	case n.file.Attr().IsRegular() && n.isRecent(): // only a drop of its pages was in the way
	case !n.renew(ctx):
		err = n.refresh(ctx)
	}
	switch {
	case err == nil:
	case !errors.Is(err, errUnreachable):
		return Attrs{}, err
	case n.handles() == 0 && n.file.Attr().Nlink > 0 && n.admit(ctx) != nil:
		return Attrs{}, n.finalError(ctx, errStaleName, false)
	} // or else it is deleted, and stays as it was for those who have it
	n.awaitDrop()
	return n.tell(n.timeouts().Attr), nil
}

// takesRecent reports whether a stat of n may go by the source's own cache, as one on the bare source does.
// No data and no rights may rest on the answer, and a short timeout asks for the truth.
func (n *Node) takesRecent() bool {
	fs := n.fs
	return fs.info.Local != "" && !fs.trusting() && !fs.Guard.Kernel && n.timeouts().Attr >= time.Second && !n.file.InUse() && n.delegation() == nil
}

// renew reports whether the source's own cache may answer for n, and has shown it as it was.
func (n *Node) renew(ctx context.Context) bool {
	seen := n.fs.files.Asking() // first, so that no delegation which begins later covers it
	if !n.takesRecent() {
		return false
	}
	pathLock, err := n.fs.tree.LockPaths(ctx, n.at)
	if err != nil {
		return false
	}
	defer pathLock.End()
	path, rooted := n.fs.tree.PathOf(n.at)
	return rooted && n.fs.fromTop(ctx, func(top source.Object) (err error) {
		seen.Attr, err = source.StatAt(ctx, top, path, source.Recent)
		return err
	}) == nil && n.file.Renew(seen)
}

// refresh brings n's attributes up to date. The caller holds no path lock.
func (n *Node) refresh(ctx context.Context) error {
	if asked, err := n.file.Refresh(ctx); asked && !errors.Is(err, unix.ENOTCONN) && !source.IsGone(err) {
		return err
	}
	pathLock, err := n.fs.tree.LockPaths(ctx, n.at)
	if err != nil {
		return err
	}
	defer pathLock.End()
	if err = n.revisit(ctx); errors.Is(err, unix.ENOTCONN) && len(n.fs.tree.Names(n.at)) == 0 {
		err = errUnreachable
	}
	return err
}
