package vfs

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/listings"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A folder's listing is kept for as long as the folder's times show that it is unchanged. Where
// those cannot show that, it lasts as attributes do, and close-to-open has no use for it.

const (
	// unprovenListingLife bounds the trust in folder times whose server may make them up.
	unprovenListingLife = time.Minute
	// How long after a folder was last seen its listing answers for a missing name: on a read-only mount, and on another.
	lackingReadOnly, lacking = time.Minute, time.Second
	// bytesPerMiss is how much of a folder's size it is worth listing to spare one look-up.
	bytesPerMiss = 16 << 10
)

// datesNames reports whether a folder's attributes change with its names. Object stores and
// the filesystems on them keep no times for a folder, and no count of its links either.
func (fs *FS) datesNames(folder source.Attr) bool {
	return !fs.info.MergesFolders && !folder.Coarse() && (folder.Stable() || folder.Numbering == source.Unproven && folder.Nlink > 1)
}

// list asks the source for the entries of the folder n. The caller holds a path lock.
func (n *Node) list(ctx context.Context) (entries []source.Entry, err error) {
	return n.keepListing(ctx, func() ([]source.Entry, error) {
		err = n.with(ctx, false, func(dir source.Object) (err error) {
			entries, err = dir.List(ctx)
			return err
		})
		return entries, err
	})
}

func (n *Node) keepListing(ctx context.Context, list func() ([]source.Entry, error)) ([]source.Entry, error) {
	keep, began := n.fs.listings.Begin(n.at.Number()), time.Now()
	version, _ := n.file.Version()
	entries, err := list()
	switch creds := source.CallerOf(ctx).Credentials; {
	case err != nil:
	case n.fs.Guard.sharesNames() || n.fs.MetaCache:
		keep(listings.Listing{Folder: version.Attr, At: began, Dated: n.fs.datesNames(version.Attr) && !began.Before(version.Settles)}, entries)
	case creds != nil && n.delegation() != nil:
		keep(listings.Listing{Folder: version.Attr, At: began, For: creds}, entries)
	}
	return entries, err
}

// keptListing returns the folder's listing, or nil if it has none that fits its attributes. dated says
// that it is as true as those are. age is how long ago it was last known to be true.
func (n *Node) keptListing(ctx context.Context) (kept *listings.Listing, dated bool, age time.Duration) {
	version, folderAge := n.file.Version()
	if kept = n.fs.listings.Get(n.at.Number()); kept == nil || !kept.Folder.SameVersion(version.Attr) || n.fs.predatesReturn(time.Since(kept.At)) ||
		kept.For != nil && !kept.For.Equal(source.CallerOf(ctx).Credentials) {
		return nil, false, 0
	}
	age = time.Since(kept.At)
	if dated = kept.Dated && kept.Folder.ID == version.ID && (version.Stable() || age < unprovenListingLife); dated {
		age = min(age, folderAge)
	}
	return kept, dated, age
}

// entries returns any listing that fits the folder's attributes, for a guess at what a program will want.
// With attrs, those of the entries are about to be asked for. The caller holds no path lock.
func (n *Node) entries(ctx context.Context, attrs bool) (entries []source.Entry, err error) {
	err = n.withPathLock(ctx, func() (err error) {
		defer n.fs.lookups.begin(ctx, n.link(""))()
		kept, _, age := n.keptListing(ctx)
		if d := n.delegation(); kept != nil && d != nil && n.fs.cover(d, age) > 0 ||
			kept != nil && d == nil && (!attrs || !n.fs.info.ListingRefreshes || !n.isDueForAttrs(kept)) {
			entries = kept.Entries()
			return nil
		}
		entries, err = n.list(ctx)
		return err
	})
	return entries, err
}

// isDueForAttrs reports whether the attributes that came with a listing are too old to be of use.
func (n *Node) isDueForAttrs(kept *listings.Listing) bool {
	return !n.fs.lasts(time.Since(kept.At), n.timeouts().Attr/2)
}

// missesBeforeTrust is how many names must have been missing from n before its listing answers for
// more. So a program that waits for one file, or that has just been told of one, is not kept waiting.
func (n *Node) missesBeforeTrust() int {
	misses := 3
	if n.fs.ReadOnly || n.fs.Delegates {
		misses = 1
	}
	return misses + int(n.file.Attr().Size/bytesPerMiss)
}

func (n *Node) listingAnswersMissing() bool {
	return n.fs.trusting() && !n.fs.Policy.AsksAboutMissing || n.delegation() != nil
}

// lacks reports whether the listing of the folder n shows that nothing has the name l. The caller holds a path lock.
func (n *Node) lacks(ctx context.Context, l link) bool {
	fs := n.fs
	if !n.listingAnswersMissing() {
		return false
	}
	kept, dated, age := n.keptListing(ctx)
	if known, _, _ := fs.tree.Child(l); kept == nil || known != nil || !kept.Lacks(l.Name) ||
		!fs.Delegates && fs.listings.Misses(n.at.Number()) < n.missesBeforeTrust() || !n.allows(ctx, unix.X_OK) {
		return false
	} else if fs.Delegates {
		return fs.cover(n.delegation(), age) > 0
	}
	limit := lacking
	if fs.ReadOnly {
		limit = lackingReadOnly
	}
	if limit = min(limit, fs.timeoutsAt(l).Entry); !fs.lasts(age, limit) && dated && limit > 0 {
		_ = n.revisit(ctx) // this costs what a look-up would, and answers for the next names too
		kept, _, age = n.keptListing(ctx)
	}
	return kept != nil && kept.Lacks(l.Name) && fs.lasts(age, limit)
}

// missed follows a look-up that the source has found nothing for, and lists a folder that has had enough of those.
func (n *Node) missed(ctx context.Context) {
	fs := n.fs
	if !n.listingAnswersMissing() {
		return
	}
	if fs.listings.Missed(n.at.Number())%n.missesBeforeTrust() == 0 && (fs.Delegates || !fs.info.Metered && fs.Guard.sharesNames()) {
		listing := fs.running
		if !fs.Guard.sharesNames() {
			listing = source.As(listing, source.CallerOf(ctx).Credentials)
		}
		fs.work.Go(func() { _, _ = folder{fs, n.ID()}.entries(listing, false) }) // it is only for speed
	}
}
