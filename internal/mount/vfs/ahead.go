package vfs

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/prefetch"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Here package prefetch hears what programs do, and gets the means to go ahead of them.

// smallFile is the largest that is fetched ahead whole. Larger ones have read-ahead.
const smallFile = 1 << 20

// maxListedAhead is the size of the largest folder that is listed ahead.
const maxListedAhead = 256 << 10

// ownLookups are those of the mount's own look-ups that are under way, so that nobody repeats one. A removal must wait
// for them too: the kernel keeps its own look-ups from crossing one, and knows nothing of these. A listing has no name.
type ownLookups struct {
	mu   sync.Mutex
	done map[link]chan struct{}
}

// await waits for the look-up of l, if there is one. Whoever makes that has all the locks that it needs.
func (o *ownLookups) await(ctx context.Context, l link) {
	o.mu.Lock()
	done := o.done[l]
	if o.mu.Unlock(); done != nil {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
}

// begin waits its turn to look l up.
func (o *ownLookups) begin(ctx context.Context, l link) (end func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.done[l] != nil {
		o.mu.Unlock()
		o.await(ctx, l)
		if o.mu.Lock(); ctx.Err() != nil {
			return func() {}
		}
	}
	done := make(chan struct{})
	if o.done == nil {
		o.done = map[link]chan struct{}{}
	}
	o.done[l] = done
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		close(done)
		delete(o.done, l)
	}
}

// recallIfRecent returns the node that has the name l, unless that or its attributes are about to run out.
func (n *Node) recallIfRecent(l link) (claim, bool) {
	if d := n.fs.delegation(n.at); d != nil && d.Left() > 0 {
		return n.recallCovered(l)
	}
	known, _, at := n.fs.tree.Child(l)
	if known == nil || time.Since(at) >= known.Value.nameTimeout(l)*3/4 {
		return claim{}, false
	} else if _, age := known.Value.file.Version(); age >= known.Value.timeouts().Attr || n.fs.predatesReturn(max(age, time.Since(at))) {
		return claim{}, false
	}
	return n.fs.tree.ClaimChild(l, known)
}

// child returns the node that has name in n, kept in the tree until release is called. If it asks
// the source ahead of a program, the kernel's next look-up need not. The caller holds no path lock.
func (n *Node) child(ctx context.Context, name string, ahead bool) (child *Node, release func(), _ error) {
	fs, l := n.fs, n.link(strings.Clone(name)) // or the node would keep a whole listing
	pathLock, err := fs.tree.LockPathTo(ctx, l)
	if err != nil {
		return nil, nil, err
	}
	defer pathLock.End()
	defer fs.lookups.begin(ctx, l)()
	c, recent := n.recallIfRecent(l)
	if !recent {
		if c, err = n.lookup(ctx, l); err != nil {
			return nil, nil, err
		} else if ahead {
			fs.ahead.add(c.Node.Value, fs.tree.Keep(c.Node))
		}
	}
	defer c.End()
	return c.Node.Value, fs.tree.Keep(c.Node), nil
}

// noteLookup tells the statahead of a program's look-up of l in n.
func (n *Node) noteLookup(ctx context.Context, l link) {
	fs := n.fs
	caller, ok := callerOf(ctx)
	known, _, _ := fs.tree.Child(l)
	// What we looked up is of no use to a caller whose rights only the source can check, and may cost money.
	if !ok || known != nil && known.IsFolder() || known == nil && n.listsFolder(ctx, l.Name) || fs.Guard.Source && !fs.trusting() ||
		fs.info.Metered || fs.timeoutsAt(l).Entry == 0 || fs.timeoutsAt(l).Attr == 0 {
		return
	}
	fs.statahead.LookingUp(caller.Thread, n.forLookups(), l.Name, known != nil && fs.ahead.has(known.Value))
}

// listsFolder reports whether a listing of n has shown that name is a folder's.
func (n *Node) listsFolder(ctx context.Context, name string) bool {
	kept, _, _ := n.keptListing(ctx)
	return kept != nil && kept.HasFolder(name)
}

// wantsAttrs reports whether the caller is likely to look up what it lists of n.
func (n *Node) wantsAttrs(ctx context.Context) bool {
	caller, ok := callerOf(ctx)
	return ok && n.fs.statahead.WantsAttrs(caller.Thread, n.forLookups())
}

// noteOpen tells the prefetcher that n is being opened for reading.
func (n *Node) noteOpen() {
	if n.wasOpened.Swap(true) && n.file.WasCached() { // the statahead sees to the rest
		return
	}
	if last := n.fs.tree.Last(n.at); last.Dir != nil {
		n.fs.prefetcher.Used(opensIn{folder{n.fs, last.Dir.ID()}}, last.Name)
	}
}

// A folder keeps no node, since the kernel may forget that.
type folder struct {
	fs *FS
	id uint64
}

func (f folder) entries(ctx context.Context, attrs bool) ([]source.Entry, error) {
	n, release := f.fs.Use(f.id)
	if n == nil {
		return nil, errUnreachable
	}
	defer release()
	return n.entries(ctx, attrs)
}

func (f folder) names(ctx context.Context, attrs bool, wanted func(kind uint32) bool) (names []string, _ error) {
	entries, err := f.entries(ctx, attrs)
	for _, e := range entries {
		if wanted(e.Type) {
			names = append(names, e.Name)
		}
	}
	return names, err
}

// withChild looks name up ahead of a program, and calls fn with what it finds.
func (f folder) withChild(ctx context.Context, name string, fn func(*Node)) {
	if dir, release := f.fs.Use(f.id); dir != nil {
		defer release()
		if n, release, err := dir.child(ctx, name, true); err == nil {
			defer release()
			fn(n)
		}
	}
}

// opensIn is the prefetch.Folder of the files that are opened.
type opensIn struct{ folder }

func (f opensIn) Names(ctx context.Context) ([]string, error) {
	return f.names(ctx, false, func(kind uint32) bool { return kind == unix.S_IFREG || kind == 0 })
}

func (f opensIn) Ready(ctx context.Context, name string) {
	f.withChild(ctx, name, func(n *Node) {
		if attr := n.file.Attr(); attr.IsRegular() && attr.Size <= smallFile && !n.file.WasCached() && !n.isUnsettled() && f.fs.Contents.Stores(n.path()) {
			_ = n.fill(ctx, 0, smallFile, content.Ahead) // the open will meet any error
		}
	})
}

// lookupsIn is the prefetch.SweptFolder of the names that are looked up.
type lookupsIn struct{ folder }

func (n *Node) forLookups() lookupsIn { return lookupsIn{folder{n.fs, n.ID()}} }

func (f lookupsIn) Names(ctx context.Context) ([]string, error) {
	return f.names(ctx, false, func(kind uint32) bool { return kind != unix.S_IFDIR })
}

func (f lookupsIn) Ready(ctx context.Context, name string) { f.withChild(ctx, name, func(*Node) {}) }

func (f lookupsIn) Known(limit int) []string {
	n := f.fs.Node(f.id)
	if n == nil {
		return nil
	}
	return f.fs.tree.ConfirmedBefore(n.at, time.Now().Add(-f.fs.Policy.Entry*3/4), limit)
}

func (f lookupsIn) Subfolder(name string) (prefetch.SweptFolder, bool) {
	if n := f.fs.Node(f.id); n != nil {
		if child, _, _ := f.fs.tree.Child(n.link(name)); child != nil && child.IsFolder() {
			return child.Value.forLookups(), true
		}
	}
	return nil, false
}

func (f lookupsIn) Relist(ctx context.Context) ([]string, error) {
	names, err := f.names(ctx, true, func(uint32) bool { return true })
	slices.SortFunc(names, nametree.CompareListed)
	return names, err
}

// noteListing tells the descent that a program has listed n from the start.
func (n *Node) noteListing(ctx context.Context) {
	fs := n.fs
	caller, ok := callerOf(ctx)
	// With close-to-open, a listing from before the open is of use only if the folder's times can vouch for it.
	if !ok || n.attrCover() > 0 || fs.info.Metered || fs.info.OnDisk || fs.Guard.Source || !fs.trusting() && !fs.datesNames(n.file.Attr()) {
		return
	}
	attrs := n.wantsAttrs(ctx)
	l := prefetch.Listing{Thread: caller.Thread, Folder: subfoldersIn{folder{fs, n.ID()}, attrs}, ID: n.ID()}
	if last := fs.tree.Last(n.at); last.Dir != nil {
		l.Parent, l.ParentID, l.Name = subfoldersIn{folder{fs, last.Dir.ID()}, attrs}, last.Dir.ID(), last.Name
	}
	fs.descent.Listed(l)
}

// subfoldersIn is the prefetch.Folder of the folders that are listed.
type subfoldersIn struct {
	folder
	attrs bool // those of their entries are wanted too
}

func (f subfoldersIn) Names(ctx context.Context) ([]string, error) {
	names, err := f.names(ctx, false, func(kind uint32) bool { return kind == unix.S_IFDIR })
	slices.SortFunc(names, nametree.CompareListed)
	return names, err
}

func (f subfoldersIn) Ready(ctx context.Context, name string) {
	f.withChild(ctx, name, func(n *Node) {
		if n.at.IsFolder() && n.file.Attr().Mount == f.fs.tree.Root().Value.file.Attr().Mount && n.file.Attr().Size <= maxListedAhead {
			_, _ = n.entries(ctx, f.attrs) // the program will meet any error
		}
	})
}
