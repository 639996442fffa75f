package vfs

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"
)

// Unopened returns a handle for reading n, on a mount whose opens never reach it.
//
// There, we do not know who has a file open, nor since when. So a file that turns out
// to have changed after some of it was read is given up, and the rest of it fails.
func (n *Node) Unopened(ctx context.Context) (*Handle, error) {
	n.noteOpen()
	before, wasRead := n.file.Attr(), n.wasRead.Load()
	pathLock, err := n.fs.tree.LockPaths(ctx, n.at)
	if err != nil {
		return nil, err
	}
	h, err := n.newHandle(withoutCaller(ctx), unix.O_RDONLY)
	if pathLock.End(); errors.Is(err, errUnreachable) {
		return nil, unix.ESTALE
	} else if err != nil {
		return nil, err
	}
	if !before.SameVersion(n.file.Attr()) {
		if wasRead {
			n.file.Freeze()
			h.Close()
			return nil, unix.ESTALE
		}
		n.fs.Kernel.DropAttrs(n.ID())
	}
	n.wasRead.Store(true)
	n.fs.opens.Add(1)
	h.KeepPages = true
	return h, nil
}

// withoutCaller is for a request that the kernel would not repeat after ESTALE.
func withoutCaller(ctx context.Context) context.Context {
	return context.WithValue(ctx, callerKey{}, nil)
}
