package vfs

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/listings"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

const (
	// statters is how many entries of a listing are asked about at once.
	statters = 32
	// unreadTime is how long after the open a read at offset 0 is not taken for a rewind.
	unreadTime         = 100 * time.Millisecond
	meteredListingLife = time.Minute
)

// A Dir is an open folder. It lists the folder when it is first read and at each
// rewind, and in between follows only this mount's own changes.
type Dir struct {
	node    *Node
	opener  *source.Credentials
	release func() // of its descriptor; may be nil

	mu      sync.Mutex // held across a listing; taken after a path lock
	listing *nametree.Listing
	listed  source.Observation // when
	// A listing that the open has taken serves a first read that follows at once.
	unread   bool
	listedAt time.Time // when the source had answered
	readAt   time.Time // when the last page was
	// begun has the start of a listing from the open, for a read that follows at once. It needs no Close.
	begun    source.MeteredObject
	opening  uint64    // the stamp before the open asked the source
	openedAt time.Time // when that had answered
}

// OpenDir opens the folder n.
func (n *Node) OpenDir(ctx context.Context) (*Dir, error) {
	d := n.UnopenedDir(ctx)
	if err := n.withPathLock(ctx, func() error { return d.open(ctx) }); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// UnopenedDir is OpenDir for a mount whose opens never reach it. It does not block.
func (n *Node) UnopenedDir(ctx context.Context) *Dir {
	d := &Dir{node: n, opener: source.CallerOf(ctx).Credentials}
	n.withOpen(func(open *openNode) { open.dirs = append(open.dirs, d) })
	return d
}

func (d *Dir) open(ctx context.Context) error {
	n, fs, before := d.node, d.node.fs, d.node.file.Attr()
	trusting := n.trusting()
	fs.noteUse(n.at)
	if err := n.guardPath(ctx, !trusting); err != nil {
		return err
	}
	if d.opening = fs.files.Stamp(); trusting {
		d.release = n.holdIfFree(ctx)
	} else if n.isRoot() {
		n.refreshTop(ctx)
	} else if o, err := n.reachWith(ctx, true); err != nil {
		return err
	} else if n.hasNumber() {
		d.release = n.file.Hold(o)
	} else if metered, ok := o.(source.MeteredObject); ok {
		d.begun = metered
	} else {
		source.Release(o)
	}
	d.openedAt = time.Now()
	if err := n.admit(ctx); err != nil {
		return err
	}
	if err := n.guardChange(before); err != nil {
		return err
	}
	n.catchUp(false) // which for a folder waits for nothing
	if n.allows(ctx, unix.R_OK) {
		return nil // many folders are opened and never listed
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.list(ctx, false)
}

// Close ends the open. It does not block.
func (d *Dir) Close() {
	d.node.withOpen(func(open *openNode) {
		open.dirs = slices.DeleteFunc(open.dirs, func(other *Dir) bool { return other == d })
	})
	if d.release != nil {
		d.release()
	}
}

// list gives d a listing: the one that is kept if mayKeep and that will do, or else a new one.
func (d *Dir) list(ctx context.Context, mayKeep bool) (err error) {
	n, seen := d.node, d.node.fs.files.Asking()
	var entries []source.Entry
	begun := d.begun
	if d.begun = nil; begun != nil && time.Since(d.openedAt) < unreadTime {
		entries, err = n.keepListing(ctx, func() ([]source.Entry, error) { return begun.List(ctx) })
	} else if kept := d.kept(ctx, mayKeep); kept != nil {
		entries = kept.Entries()
	} else if entries, err = n.list(source.As(ctx, d.opener)); err == nil {
		n.granted(source.As(ctx, d.opener), unix.R_OK, seen.At)
	}
	if err != nil {
		return err
	}
	parent := n.at
	if last := n.fs.tree.Last(n.at); last.Dir != nil {
		parent = last.Dir
	}
	d.listing, d.listed, d.unread = nametree.NewListing(n.at.Number(), parent.Number(), entries), seen, true
	d.listedAt = time.Now()
	d.readAt = d.listedAt
	return nil
}

// kept returns the folder's kept listing if wanted, and that is as good as a new one.
func (d *Dir) kept(ctx context.Context, wanted bool) *listings.Listing {
	n, fs := d.node, d.node.fs
	fs.lookups.await(ctx, n.link(""))
	kept, dated, age := n.keptListing(source.As(ctx, d.opener))
	switch {
	case kept == nil || !wanted:
		return nil
	case fs.cover(n.delegation(), age) > 0 && (!fs.info.ListsAttrs || fs.cover(n.delegation(), time.Since(kept.At)) > 0):
		return kept
	case (fs.info.ListsAttrs || fs.info.ListingRefreshes && n.wantsAttrs(ctx)) && n.isDueForAttrs(kept):
		return nil // a new one saves asking about each entry
	case fs.trusting() && fs.lasts(age, n.timeouts().Attr):
		return kept
	case !dated:
		return nil
	case d.listing == nil && time.Since(d.openedAt) < unreadTime && n.file.AskedSince(d.opening):
		return kept
	}
	if n.revisit(ctx) != nil || !kept.Folder.SameVersion(n.file.Attr()) {
		return nil
	}
	return kept
}

// eachListing calls fn with the listings of the folder's open handles.
func (n *Node) eachListing(fn func(*nametree.Listing)) {
	var dirs []*Dir
	if n.mu.Lock(); n.open != nil {
		dirs = slices.Clone(n.open.dirs)
	}
	n.mu.Unlock()
	for _, d := range dirs {
		if d.mu.Lock(); d.listing != nil {
			fn(d.listing)
		}
		d.mu.Unlock()
	}
}

// listed and unlisted bring our own changes into the open listings. The kernel may
// fill its cache from any of those, and must not lose a change that way.
func (n *Node) listed(l link, attr source.Attr) {
	n.eachListing(func(listing *nametree.Listing) {
		listing.Add(source.Entry{Name: l.Name, Type: attr.Type(), Numbering: attr.Numbering, Ino: attr.Ino})
	})
}

func (n *Node) unlisted(name string) {
	n.eachListing(func(listing *nametree.Listing) { listing.Remove(name) })
}

// A Listed is one entry of a listing, for a reply to the kernel.
type Listed struct {
	nametree.Entry
	// Found has no Node unless the entry was looked up too.
	Found Entry
}

// Read returns up to limit of the entries after offset. With plus, it looks them up too.
func (d *Dir) Read(ctx context.Context, offset uint64, limit int, plus bool) (page []Listed, _ error) {
	n := d.node
	pathLock, err := n.fs.tree.LockPaths(ctx, n.at)
	if err != nil {
		return nil, err
	}
	defer pathLock.End()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.listing == nil || offset == 0 && (!d.unread || time.Since(d.listedAt) > unreadTime) {
		if err := d.list(ctx, true); source.IsGone(err) {
			return nil, unix.ENOENT // as for a folder that was removed
		} else if err != nil {
			return nil, err
		}
		n.noteListing(ctx)
	}
	stored := n.fs.mayBeStored(d.listed.At)
	if stored && n.fs.TrustsListings() {
		n.noteStoredListing()
	}
	// On a metered source, a listing's attributes count as new for as long as it is read without a pause.
	if n.fs.info.Metered && !stored && time.Since(d.readAt) < n.timeouts().Attr && time.Since(d.listedAt) < meteredListingLife {
		d.listed.At = time.Now()
		defer func() { d.readAt = time.Now() }()
	}
	d.unread = false
	entries := d.listing.After(offset, limit)
	if !n.file.Attr().Stable() {
		n.fs.tree.Renumber(n.at, entries)
	}
	page = make([]Listed, len(entries))
	for i, e := range entries {
		page[i].Entry = e
	}
	if n.fs.statahead.Listed(n.forLookups()); plus && !n.fs.Guard.Source {
		d.lookUpAll(ctx, page, n.wantsAttrs(ctx))
	}
	return page, nil
}

// lookUpAll looks entries up in parallel. The kernel keeps their names from being changed
// through this mount meanwhile. Whoever wants one that fails will look it up, and get the error.
// The kernel asks for this even when only names are wanted, so unless wanted says otherwise, it costs no request.
func (d *Dir) lookUpAll(ctx context.Context, page []Listed, wanted bool) {
	n, fs := d.node, d.node.fs
	var dir source.Object
	reach := sync.OnceValue(func() (err error) {
		dir, err = n.reach(ctx)
		return err
	})
	lookup := func(l link, attr *source.Attr) (claim, error) {
		if c, answered := n.recallIfRecent(l); answered {
			return c, nil
		} else if c, answered, err := n.lookupTrusted(ctx, l); answered {
			return c, err
		} else if err := reach(); err != nil {
			return claim{}, err
		} else if attr == nil {
			return n.lookupIn(ctx, dir, l)
		}
		seen := d.listed
		seen.Attr = *attr
		return source.At(ctx, dir, l.Name, func(o source.Object) (claim, error) { return fs.enterSeen(ctx, l, seen, o), nil })
	}
	var group errgroup.Group
	group.SetLimit(statters)
	for i := range page {
		e, l := &page[i], n.link(strings.Clone(page[i].Name))
		if contested, _ := fs.tree.Contested(e.Name); contested || e.Name == "." || e.Name == ".." || fs.timeoutsAt(l).Entry == 0 {
			continue
		}
		if fs.lastChange.Load() > d.listed.Stamp {
			e.Attr = nil
		}
		if e.Attr == nil && !wanted && fs.nameCover(l) == 0 {
			continue
		}
		group.Go(func() error {
			c, err := lookup(l, e.Attr)
			if err != nil {
				return nil
			}
			defer c.End()
			if contested, _ := fs.tree.Contested(e.Name); !contested {
				e.Found = fs.entry(l, c.Node.Value)
				e.Type, e.Ino = e.Found.Type(), e.Found.Number
			}
			return nil
		})
	}
	if _ = group.Wait(); dir != nil { // none returns an error
		source.Release(dir)
	}
}
