package vfs

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sync/errgroup"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/delegation"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A delegation on a folder covers its attributes, its names, and the files in it that have no other name. What the
// server has said of those since the delegation began stands in for a request, until it is due for a recheck.
//
// Opens always reach us, and the kernel is never told that a name is missing. So close-to-open does not rest on
// what the kernel holds, whose clock stops while the machine is suspended.

const (
	// A folder is asked for at this many uses, if none is more than useLife after the last.
	usesToAsk, useLife = 3, time.Minute
	// maxRenewed is the largest folder whose known files are all looked at when its delegation begins.
	maxRenewed = 1024
	// A recall waits expirePatience for the kernel to drop names. A change in the folder, which may be
	// waiting for the very member that recalls, keeps it from that. A reply may bring more after lateReply.
	expirePatience, lateReply = 20 * time.Millisecond, 100 * time.Millisecond
)

type delegations struct {
	mu   sync.RWMutex
	held map[uint64]*delegated // by the folder's ID; nil while it is being asked for

	counting   sync.Mutex
	uses       *simplelru.LRU[uint64, folderUses]
	rechecking map[*Node]bool
}

type delegated struct {
	*delegation.Delegation
	since time.Time
	path  string
	moves atomic.Uint64 // the tree's count of those, when the folder last had that path
}

type folderUses struct {
	count int
	last  time.Time
}

// delegation returns the one on the folder at, or nil. That may be nil too.
func (fs *FS) delegation(at *nodeAt) *delegated {
	if !fs.Delegates || at == nil {
		return nil
	}
	fs.delegations.mu.RLock()
	d := fs.delegations.held[at.ID()]
	fs.delegations.mu.RUnlock()
	if moves := fs.tree.FolderMoves(); d != nil && d.moves.Load() != moves {
		if path, rooted := fs.tree.PathOf(at); !rooted || path != d.path { // no member has moved it, and none would recall it there
			fs.work.Go(d.Release)
			return nil
		}
		d.moves.Store(moves)
	}
	return d
}

// delegation returns the one that n's attributes and data are under, or nil.
func (n *Node) delegation() *delegated {
	if !n.fs.Delegates || n.at.IsFolder() {
		return n.fs.delegation(n.at)
	} else if l, only := n.fs.tree.OnlyName(n.at); only && !n.file.Attr().HasOtherNames() {
		return n.fs.delegation(l.Dir)
	}
	return nil
}

// cover returns for how much longer d, which may be nil, vouches for what the source has said age ago.
func (fs *FS) cover(d *delegated, age time.Duration) time.Duration {
	if d == nil || age >= time.Since(d.since) || fs.isOffline() || fs.predatesReturn(age) {
		return 0
	}
	return max(min(d.Left(), fs.Recheck-age), 0)
}

// attrCover is cover for n's attributes.
func (n *Node) attrCover() time.Duration {
	d := n.delegation()
	if d == nil {
		return 0
	}
	_, age := n.file.Version()
	return n.fs.cover(d, age)
}

// nameCover is cover for the name l.
func (fs *FS) nameCover(l link) time.Duration {
	d := fs.delegation(l.Dir)
	if d == nil {
		return 0
	} else if known, _, at := fs.tree.Child(l); known != nil {
		return fs.cover(d, time.Since(at))
	}
	return 0
}

// isCovered reports whether an open of n needs no request.
func (n *Node) isCovered() bool {
	return n.attrCover() > 0 && (n.at.IsFolder() || n.fs.nameCover(n.fs.tree.Last(n.at)) > 0)
}

// recallCovered answers the look-up of l in n if a delegation covers both the name and its attributes.
func (n *Node) recallCovered(l link) (claim, bool) {
	if n.fs.nameCover(l) == 0 {
		return claim{}, false
	}
	known, _, _ := n.fs.tree.Child(l)
	if known == nil || known.Value.attrCover() == 0 && (!known.IsFolder() || !known.Value.isRecent()) {
		return claim{}, false
	}
	return n.fs.tree.ClaimChild(l, known)
}

// doubtFolders has a source that remembers names ask about each folder on the way to n, unless a delegation covers
// its name. A mount with none would pay for that at every open, and so does without; see docs/sources.md.
func (n *Node) doubtFolders(ctx context.Context, top source.Object, name nametree.Name[*Node]) {
	fs := n.fs
	if !fs.Delegates || !fs.info.RemembersNames {
		return
	}
	var doubtful []string
	for l, path := name.Link, name.Path; l.Dir != nil && path != ""; l, path = fs.tree.Last(l.Dir), store.FolderOf(path) {
		if (l != name.Link || n.at.IsFolder()) && fs.nameCover(l) == 0 {
			doubtful = append(doubtful, path)
		}
	}
	for _, path := range slices.Backward(doubtful) {
		source.Doubt(ctx, top, path)
	}
}

// noteUse counts a program's use of the folder at, which may be nil, and has a delegation asked for if it keeps that up.
func (fs *FS) noteUse(at *nodeAt) {
	if !fs.Delegates || at == nil || fs.delegation(at) != nil {
		return
	}
	ds, id := &fs.delegations, at.ID()
	ds.counting.Lock()
	uses, _ := ds.uses.Get(id)
	if time.Since(uses.last) > useLife {
		uses.count = 0
	}
	uses.count++
	ds.uses.Add(id, folderUses{uses.count % usesToAsk, time.Now()})
	if ds.counting.Unlock(); uses.count == usesToAsk {
		// The kernel walks through those above without a word for as long as it trusts their names.
		for ; at != nil; at = fs.tree.Last(at).Dir {
			fs.askFor(at)
		}
	}
}

func (fs *FS) askFor(at *nodeAt) {
	ds, id := &fs.delegations, at.ID()
	path, rooted := fs.tree.PathOf(at)
	if !rooted || fs.delegation(at) != nil || !fs.Cluster.MayAsk(path) {
		return
	}
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if _, has := ds.held[id]; !has {
		ds.held[id] = nil
		fs.work.Go(func() { fs.delegate(id, path) })
	}
}

// delegate gets a delegation on path, and has it cover the folder id if that is what the path leads to.
func (fs *FS) delegate(id uint64, path string) {
	ds, d := &fs.delegations, &delegated{path: path}
	d.moves.Store(fs.tree.FolderMoves())
	granted := fs.Cluster.Ask(path, func() {
		ds.mu.Lock()
		began := ds.held[id] == d
		if began {
			delete(ds.held, id)
		}
		if ds.mu.Unlock(); began {
			fs.dropCovered(id)
		}
	})
	n, release := fs.Use(id)
	if n != nil {
		defer release()
	}
	begins := granted != nil && n != nil && n.isAt(fs.running, path) == nil
	ds.mu.Lock()
	if begins = begins && !granted.Ended(); begins {
		d.Delegation, d.since, ds.held[id] = granted, time.Now(), d
	} else {
		delete(ds.held, id)
	}
	if ds.mu.Unlock(); begins {
		n.renewAll(d.since)
	} else if granted != nil {
		granted.Release()
	}
}

// renewAll looks at the folder n and the files that are known in it, so that the next use of each is covered.
func (n *Node) renewAll(since time.Time) {
	fs := n.fs
	_ = n.refresh(fs.running) // all this is only for speed
	if fs.info.Metered {
		return
	}
	var group errgroup.Group
	group.SetLimit(statters)
	for _, name := range fs.tree.ConfirmedBefore(n.at, since, maxRenewed) {
		group.Go(func() error {
			if _, release, err := n.child(fs.running, name, false); err == nil {
				release()
			}
			return nil
		})
	}
	_ = group.Wait() // none returns an error
}

// dropCovered ends the kernel's trust in what a delegation on the folder id has covered.
func (fs *FS) dropCovered(id uint64) {
	dropAttrs := func() (children []nametree.Child) {
		fs.Kernel.DropAttrs(id)
		children = fs.tree.Children(id)
		for _, child := range children {
			fs.Kernel.DropAttrs(child.ID)
		}
		return children
	}
	children, expired := dropAttrs(), make(chan struct{})
	fs.work.Go(func() {
		for _, child := range children {
			fs.Kernel.Expire(id, child.Name)
		}
		if close(expired); !tasks.Wait(fs.running.Done(), lateReply) {
			dropAttrs()
		}
	})
	tasks.Wait(expired, expirePatience)
}
