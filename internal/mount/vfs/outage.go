package vfs

import (
	"cmp"
	"context"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/offline"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// In an outage the source's answers come from the catalog, and may be weeks old. So nothing that was
// learnt before an outage has ended is trusted after it, and the kernel gets only short leases during one.

const outageLease = time.Second

func (fs *FS) isOffline() bool {
	return fs.Offline != nil && fs.Offline.Phase().State == offline.Offline
}

// refusesChanges is checked before a change is begun, since one that fails may cost the file its cached data.
func (fs *FS) refusesChanges() bool { return fs.ReadOnly || fs.isOffline() }

// predatesReturn reports whether an outage has ended since the source was asked, age ago.
func (fs *FS) predatesReturn(age time.Duration) bool {
	if fs.Offline == nil {
		return false
	}
	phase := fs.Offline.Phase()
	return phase.State != offline.Offline && !phase.Returned.IsZero() && age > time.Since(phase.Returned)
}

// mayBeStored reports whether an answer that was asked for at some time may be the catalog's.
func (fs *FS) mayBeStored(at time.Time) bool {
	return fs.isOffline() || fs.predatesReturn(time.Since(at))
}

// storedListings are the folders whose listings the kernel may have kept from an outage.
type storedListings struct {
	mu      sync.Mutex
	folders map[uint64]bool // nil unless dropStoredListings runs
}

// noteStoredListing has the kernel drop n's listing once the outage is over.
func (n *Node) noteStoredListing() {
	fs, l := n.fs, &n.fs.storedListings
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.folders == nil {
		l.folders = map[uint64]bool{}
		fs.work.Go(fs.dropStoredListings)
	}
	l.folders[n.ID()] = true
}

func (fs *FS) dropStoredListings() {
	for phase := fs.Offline.Phase(); phase.State == offline.Offline; phase = fs.Offline.Phase() {
		select {
		case <-phase.Ended():
		case <-fs.running.Done():
			return
		}
	}
	l := &fs.storedListings
	l.mu.Lock()
	folders := l.folders
	l.folders = nil
	if l.mu.Unlock(); tasks.Wait(fs.running.Done(), outageLease) { // for the replies that are under way
		return
	}
	for id := range folders {
		fs.Kernel.DropPages(id, 0, 0)
	}
}

// alignCatalog has n looked at again unless the catalog has its version for path. Otherwise an outage would not find its data.
func (n *Node) alignCatalog(ctx context.Context, path string) error {
	if stored := n.fs.Offline.Attr(path); stored != nil && stored.SameVersion(n.file.Attr()) && !stored.HasOtherNames() {
		return nil
	}
	return n.withPathLock(ctx, func() error {
		return n.fs.fromTop(ctx, func(top source.Object) error {
			var found source.Object
			err := n.finding(ctx, true, &found)(top, path)
			if err == nil {
				source.Release(found)
			} else if isMiss(err) {
				return cmp.Or(n.revisit(ctx), errUnreachable)
			}
			return err
		})
	})
}

// fillName is fill for one name of a file that has several. An outage finds a file's data by the names that it has met,
// so each gets a copy of its own.
func (n *Node) fillName(ctx context.Context, path string, off, size int64) error {
	fs := n.fs
	if n.file.InUse() && n.file.Key() == path || fs.isOffline() {
		return n.fill(ctx, off, size, content.Wanted)
	} else if n.isUnsettled() {
		return errUnsettled
	}
	version, _ := n.file.Version()
	var c *content.File
	c, err := fs.Contents.Open(path, "", version, func(fetching context.Context) error {
		as := source.As(fetching, source.CallerOf(ctx).Credentials)
		return fs.fromTop(as, func(top source.Object) error {
			look, err := fs.openAt(as, top, path, unix.O_RDONLY, version.Attr)
			if err != nil {
				return err
			}
			defer closeOpened(look)
			if !look.SameVersion(version.Attr) {
				return errUnreachable
			}
			c.Offer(source.Share(look.Object), look.At)
			return nil
		})
	})
	if err != nil {
		return err
	}
	defer func() { <-c.Close() }()
	return c.Fill(ctx, off, size, content.Wanted)
}

// MissingOffline is offline.Source.Missing.
func (fs *FS) MissingOffline(ctx context.Context, path string) (first string, found bool) {
	return fs.Offline.Missing(ctx, path, func(path string, attr source.Attr) bool {
		bytes, _, _ := fs.Contents.Cached(path, attr) // 0 if the cache cannot say
		return bytes == attr.Size
	})
}
