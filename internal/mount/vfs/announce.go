package vfs

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/delegation"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// A member of a cluster recalls the delegations on what it is about to change. Those go by path, and a change goes to a
// file wherever another member may have moved it. So before it returns, the path is checked, and if that leads elsewhere, all
// delegations are recalled. A check holds for half as long as the mover's intent stands, which keeps holders from the new path.

const checkLife = delegation.Linger / 2

// A target is what a change is made to.
type target struct {
	node *Node
	// child, if not "", is a name in the folder node under which all changes too.
	child string
	// under says that all under the folder node does.
	under bool
}

// pathChecks remember when each path was last seen to lead to its node, by cluster.Now.
type pathChecks struct {
	mu sync.Mutex
	at *simplelru.LRU[pathCheck, time.Duration]
}

type pathCheck struct {
	node uint64
	path string
}

func (c *pathChecks) get(n *Node, path string) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	at, _ := c.at.Get(pathCheck{n.ID(), path})
	return at
}

func (c *pathChecks) set(n *Node, path string, at time.Duration) {
	if n.file.Attr().HasOtherNames() { // to remove this name recalls nothing where the others are
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.at.Add(pathCheck{n.ID(), path}, at)
}

// scopes returns what to recall for t, as far as we know where it is.
func (t target) scopes() []delegation.Scope {
	switch path, rooted := t.node.fs.tree.PathOf(t.node.at); {
	case !rooted:
		return nil
	case !t.node.at.IsFolder(): // one with more names than one is covered nowhere
		return []delegation.Scope{{Folder: store.FolderOf(path)}}
	case t.child != "":
		return []delegation.Scope{{Folder: path}, {Folder: source.Join(path, t.child), Under: true}}
	default:
		return []delegation.Scope{{Folder: path, Under: t.under}}
	}
}

func scopesOf(targets []target) (scopes []delegation.Scope) {
	for _, t := range targets {
		scopes = append(scopes, t.scopes()...)
	}
	return scopes
}

// announce runs change with the delegations on targets recalled. moves says that it gives anything another name. The caller holds no lock.
func (fs *FS) announce(ctx context.Context, moves bool, change func() error, targets ...target) error {
	if fs.Cluster == nil {
		return change()
	} else if fs.refusesChanges() {
		return unix.EROFS
	}
	scopes := scopesOf(targets)
	c, err := fs.Cluster.Begin(ctx, moves, scopes...)
	if err != nil {
		return fs.unrecalled(ctx, "a change was not made", err)
	}
	defer c.End()
	changeErr := change()
	ctx = context.WithoutCancel(ctx) // the change may have been made, though its caller is gone
	now := scopesOf(targets)
	if slices.ContainsFunc(targets, func(t target) bool { return t.node.isAstray(ctx) }) {
		now = []delegation.Scope{{Under: true}}
	} else if c.Stands() && (len(now) == 0 || slices.Equal(now, scopes)) {
		return changeErr
	}
	again, err := fs.Cluster.Begin(ctx, moves, now...)
	if err != nil {
		return cmp.Or(changeErr, fs.unrecalled(ctx, "other members may not see a change yet", err))
	}
	again.End()
	return changeErr
}

func (fs *FS) unrecalled(ctx context.Context, result string, err error) error {
	return cmp.Or(ctx.Err(), source.Fail(unix.EIO, "%s, since delegations could not be recalled: %v", result, err))
}

// isAstray reports whether n may have a path that we do not know.
func (n *Node) isAstray(ctx context.Context) bool {
	fs := n.fs
	path, rooted := fs.tree.PathOf(n.at)
	if n.isRoot() || n.unlinked.Load() || rooted && cluster.Now()-fs.pathChecks.get(n, path) < checkLife {
		return false
	}
	if checking := cluster.Now(); rooted && n.isAt(ctx, path) == nil {
		fs.pathChecks.set(n, path, checking)
		return false
	}
	// One that is neither open nor numbered has had no change elsewhere, and one that is gone has no holder.
	o := n.held()
	if o == nil && n.hasNumber() {
		if pathLock, err := fs.tree.LockPaths(ctx, n.at); err == nil {
			o = n.anchor(ctx)
			pathLock.End()
		}
	}
	if o == nil {
		return !n.at.IsFolder() && n.handles() > 0
	}
	defer source.Release(o)
	attr, err := o.Stat(ctx, source.Fresh)
	return err == nil && attr.Nlink > 0 || err != nil && (!source.IsGone(err) || !n.file.Attr().Stable())
}

// isLinkedStill follows our removal of what we took for the only name of n, and reports whether
// that is open and has another. NFS hides such a file under a name that no program is meant to open.
func (n *Node) isLinkedStill(ctx context.Context) bool {
	if n.fs.Cluster == nil || !countsLinks(n.file.Attr()) {
		return false
	}
	o := n.held()
	if o == nil {
		return false
	}
	defer source.Release(o)
	attr, err := o.Stat(ctx, source.Fresh)
	return err == nil && (attr.Nlink > 1 || attr.Nlink == 1 && !n.fs.info.RemembersNames)
}

func countsLinks(attr source.Attr) bool { return attr.Numbering != source.Unnumbered && !attr.ByName() }

// isAt returns nil if the server has n at path now. The caller holds no path lock.
func (n *Node) isAt(ctx context.Context, path string) error {
	pathLock, err := n.fs.tree.LockPaths(ctx, n.at)
	if err != nil {
		return err
	}
	defer pathLock.End()
	if now, rooted := n.fs.tree.PathOf(n.at); !rooted || now != path {
		return errUnreachable
	}
	return n.fs.fromTop(ctx, func(top source.Object) error {
		if n.fs.info.RemembersNames {
			for end := range len(path) {
				if end == len(path)-1 || path[end+1] == '/' {
					source.Doubt(ctx, top, path[:end+1])
				}
			}
		}
		var found source.Object
		err := n.finding(ctx, true, &found)(top, path)
		if err == nil {
			source.Release(found)
		}
		return err
	})
}

// inherit lets child, which we have just made in n, do without a check of its own.
func (n *Node) inherit(child *Node, began time.Duration) {
	if fs := n.fs; fs.Cluster != nil && child != nil {
		if !n.isRoot() {
			began = min(began, fs.pathChecks.get(n, n.path()))
		}
		fs.pathChecks.set(child, child.path(), began)
	}
}

// isFileAt reports whether the file that we have renamed to name in dir has turned out to be what is there.
func (fs *FS) isFileAt(dir *Node, name string, moved *nodeAt) bool {
	now, _, _ := fs.tree.Child(dir.link(name))
	return now == moved && moved.Value.file.WasSeen()
}

// errUncounted refuses a hard link that holders could not tell from a file of its own.
var errUncounted = source.Fail(unix.EPERM, "a member of a cluster makes no hard link on a source that does not count links")
