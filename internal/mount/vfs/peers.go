package vfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/peer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Here the mount serves its peers, with its own rights: the peer has checked its caller's. A request names a
// version, which is right or not however long ago we have seen it. So a hit on a file that we know costs the source nothing.

// The nodes that only peers ask for are kept for sharedTime, since a file is many requests.
const maxShared, sharedTime = 4096, time.Minute

var (
	errOtherVersion = fmt.Errorf("%w: the file has another version here, or has just changed", peer.ErrRefused)
	errNotStored    = errors.New("its cache is full or failing")
)

// PeerCache returns the mount as its peers see it.
func (fs *FS) PeerCache() peer.Cache { return peer.Cache{Open: fs.openForPeer, Fill: fs.fillForPeer} }

func (fs *FS) openForPeer(ctx context.Context, r peer.Range) (stored peer.Stored, _ error) {
	if fs.tree.Find(r.Path) == nil && !fs.Contents.MayHold(r.Path) { // which spares the source a look-up
		return nil, peer.ErrMissing
	}
	err := fs.withShared(ctx, r, false, func(n *Node) error {
		access, ok := n.file.Share(ctx, r.Version, r.Off, r.Size)
		if !ok {
			return peer.ErrMissing
		}
		stored = access
		return nil
	})
	return stored, err
}

func (fs *FS) fillForPeer(ctx context.Context, r peer.Range) error {
	return fs.withShared(ctx, r, true, func(n *Node) error {
		return n.withContent(ctx, func(c *content.File) error {
			if !n.file.Shares(r.Version) { // the open has looked again
				return errOtherVersion
			}
			err := c.Fill(ctx, r.Off, r.Size, content.ForPeer)
			if access, ok := n.file.Share(ctx, r.Version, r.Off, r.Size); ok {
				access.End()
				return nil
			} else if n.isReliedOn() {
				return errOtherVersion // for all that we may find out
			} else if lost := n.lookAgain(ctx); lost != nil || !n.file.Shares(r.Version) {
				return cmp.Or(lost, errOtherVersion)
			}
			return cmp.Or(err, errNotStored)
		})
	})
}

// isReliedOn reports whether a look could take from our own programs the version that they trust, or the data that they are writing.
func (n *Node) isReliedOn() bool {
	return n.file.IsChanging() || n.fs.trusting() && (n.handles() > 0 || n.wasRead.Load())
}

func (n *Node) lookAgain(ctx context.Context) error {
	return n.withPathLock(ctx, func() error { return n.revisit(ctx) })
}

// withShared calls fn with the node that has r's path and version. It makes a refusal of each error that is about that file alone.
// Only with fills may a file that we know move on to that version.
func (fs *FS) withShared(ctx context.Context, r peer.Range, fills bool, fn func(*Node) error) error {
	fs.work.Add()
	defer fs.work.Done()
	switch {
	case fs.running.Err() != nil:
		return errors.New("it is being unmounted")
	case fs.isOffline(): // and to look would discard any data that is newer than the catalog
		return errors.New("its source is away")
	case !fs.Contents.Stores(r.Path):
		return fmt.Errorf("%w: the file is not to be stored here", peer.ErrRefused)
	}
	n, release, err := fs.findShared(ctx, r, fills)
	if errors.Is(err, errUnreachable) { // the name has passed to a file that we have yet to look up
		n, release, err = fs.findShared(ctx, r, fills)
	}
	if err == nil {
		defer release()
		attr := n.file.Attr()
		if err = errOtherVersion; r.Size <= attr.Size-r.Off && r.Linked == attr.HasOtherNames() {
			err = fn(n)
		}
	}
	if source.IsGone(err) || errors.Is(err, errUnsettled) || errors.Is(err, unix.EACCES) || errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENAMETOOLONG) {
		return fmt.Errorf("%w: %w", peer.ErrRefused, err)
	}
	return err
}

// findShared asks the source only if we do not know that version by that path.
func (fs *FS) findShared(ctx context.Context, r peer.Range, fills bool) (found *Node, release func(), _ error) {
	if at := fs.tree.Find(r.Path); at != nil {
		found, release = fs.Use(at.ID())
	}
	if found != nil {
		if found.file.Shares(r.Version) {
			return found, release, nil
		}
		reliedOn := found.isReliedOn()
		if release(); reliedOn {
			return nil, nil, errOtherVersion
		} else if !fills {
			return nil, nil, peer.ErrMissing
		}
	}
	if fs.keepsAnother(r) {
		return nil, nil, errOtherVersion
	}
	err := fs.tree.Root().Value.withPath(ctx, r.Path, func(n *Node) error {
		if fs.shared.add(n, fs.tree.Keep(n.at)); !n.file.Shares(r.Version) {
			if err := n.lookAgain(ctx); err != nil || !n.file.Shares(r.Version) {
				return cmp.Or(err, errOtherVersion)
			}
		}
		found, release = n, fs.tree.Keep(n.at)
		return nil
	})
	return found, release, err
}

// keepsAnother reports whether another version than r's is pinned for an outage, which only its user may replace.
func (fs *FS) keepsAnother(r peer.Range) bool {
	if fs.Offline == nil {
		return false
	}
	attr := fs.Offline.Attr(r.Path)
	if attr == nil || attr.SharedVersion() == r.Version {
		return false
	}
	bytes, pinned, _ := fs.Contents.Cached(r.Path, *attr) // nothing if the cache cannot say
	return pinned && bytes > 0
}
