package vfs

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A linkTarget is what a symlink has led to, and when the source was asked.
type linkTarget struct {
	path string
	at   time.Time
}

func (n *Node) isSymlink() bool { return n.file.Attr().Type() == unix.S_IFLNK }

// Readlink returns the target of the symlink n. It is what an open is to a file: a caller
// who may have come by a name that is another's by now has to walk again.
func (n *Node) Readlink(ctx context.Context) (target string, err error) {
	err = n.withPathLock(ctx, func() error {
		if known := n.target.Load(); known != nil && n.isCovered() && n.fs.cover(n.delegation(), time.Since(known.at)) > 0 {
			target = known.path
			return n.admit(ctx)
		}
		err := n.with(ctx, false, func(o source.Object) (err error) {
			target, err = n.readTarget(ctx, o)
			return err
		})
		switch last := n.fs.tree.Last(n.at); {
		case errors.Is(err, unix.EINVAL), errors.Is(err, unix.ENOENT): // its name is all that the source knows it by
			n.lose(last, n.fs.files.Stamp())
			err = errUnreachable
		case err == nil && !n.fs.trusting():
			n.checkNames(ctx, last)
		}
		if known := n.target.Load(); known != nil && errors.Is(err, errUnreachable) {
			target, err = known.path, nil
		}
		if err != nil {
			return err
		}
		return n.admit(ctx)
	})
	return target, err
}

// readTarget reads n, which is o at the source, and keeps the target for when n is gone.
func (n *Node) readTarget(ctx context.Context, o source.Object) (string, error) {
	at := time.Now()
	target, err := o.Readlink(ctx)
	if err == nil {
		n.target.Store(&linkTarget{target, at})
	}
	return target, err
}
