// Package vfs is the mount's filesystem, without FUSE: what each call does with the
// source, the cache and the kernel. docs/semantics.md states its rules.
//
// A [Node] is one file and one kernel inode. It joins the file's names (package
// nametree) to its version and data (package coherence). No call trusts a path: it
// finds what is there now, checks that this is the node's file, and only then acts on
// what it has found. A file that has lost its names is reached by a descriptor.
//
// Lock order, first to last:
//
//	one path lock or move, a file's lock table, its change lock, the locks of package content,
//	Node.mu, a file's mu, the tree's
//
// Whoever waits for the kernel or for a fetch holds none of these. The kernel may
// be waiting for an answer that needs them, and a fetch may take a path lock.
package vfs

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/delegation"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/listings"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/offline"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/prefetch"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A Kernel takes notices about the nodes that it has been given. It ignores those
// about any other.
type Kernel interface {
	// DropAttrs drops a node's attributes, and those in any reply under way. It does not block.
	DropAttrs(node uint64)
	// DropPages is DropAttrs, and drops size bytes of pages from off on, or all of them if that is 0. It waits for reads under way.
	DropPages(node uint64, off, size int64)
	// Measure has the kernel take the attributes that [Node.TemporaryEntry] gives, and returns the size
	// that it has then. It waits for reads under way, and for changes in the top folder.
	Measure(node uint64) (size int64, _ error)
	// Expire ends the trust in a name. It waits for calls under way in the folder.
	Expire(dir uint64, name string)
	// DropName is Expire, and also drops all under the name, mounts included.
	DropName(dir uint64, name string)
	// Back lets the kernel read the file fd by itself, until Unback.
	Back(fd int) (id int32, _ error)
	Unback(id int32)
}

// Config says what an FS serves.
type Config struct {
	Source   source.Source
	Offline  *offline.Source // the same, if it is one
	Contents *content.Files
	Kernel   Kernel
	Policy   policy.Policy
	ReadOnly bool
	Guard    Guard
	// MetaCache trusts metadata until this mount changes it.
	MetaCache bool
	// Cluster, if not nil, has delegations recalled before any change.
	Cluster *delegation.Table
	// Delegates has the mount hold some itself, and look again at what they cover after Recheck.
	Delegates bool
	Recheck   time.Duration
	Log       *slog.Logger
}

// An FS is one mount's filesystem. All its methods are safe for concurrent use.
type FS struct {
	Config
	info     source.Info
	files    *coherence.Files
	tree     *nametree.Tree[*Node]
	metadata *policy.Cache // nil without MetaCache
	grants   *grants
	listings *listings.Cache
	xattrs   *xattrs

	running  context.Context
	work     tasks.Group   // goroutines that end with running
	noticing chan struct{} // has an element for each notice that waits in the kernel

	prefetcher *prefetch.Prefetcher
	statahead  *prefetch.Statahead
	descent    *prefetch.Descent
	lookups    ownLookups
	ahead      timedHolds // the nodes that were looked up ahead
	proven     timedHolds // the files that were opened for a contested look-up
	shared     timedHolds // the nodes that were looked up for peers

	storedListings storedListings
	delegations    delegations
	pathChecks     pathChecks
	answers        answers
	top            topState
	passthrough    passthrough
	following      atomic.Bool // followFolders runs
	refetching     sync.Mutex  // lets one file be fetched again at a time
	unmeasured     sync.Once
	opens          atomic.Int64
	lastChange     atomic.Uint64 // the stamp of our last change to anything
	lastHidden     atomic.Int64  // when we last unlinked a file that the source may have open
}

const (
	// maxNoticing keeps a notice behind a hung read from holding up the others.
	maxNoticing = 64
	// provenTime is how long a contested look-up keeps its file open for the open that may follow.
	provenTime = 2 * time.Second
	// aheadTime is how long what was looked up ahead waits for its open.
	aheadTime = 30 * time.Second
)

// New returns the filesystem of a source. Its background work ends with running.
func New(running context.Context, cfg Config) (*FS, error) {
	fs := &FS{
		Config: cfg, info: cfg.Source.Info(), files: coherence.NewFiles(cfg.Contents), grants: newGrants(),
		listings: listings.NewCache(), xattrs: newXattrs(),
		running: running, noticing: make(chan struct{}, maxNoticing),
		ahead:  timedHolds{limit: 2 * prefetch.MaxAhead, lasts: aheadTime},
		shared: timedHolds{limit: maxShared, lasts: sharedTime},
		proven: timedHolds{limit: max(min(store.DescriptorLimit()/16, 256), 4), lasts: provenTime},
	}
	fs.prefetcher, fs.statahead = prefetch.New(running, &fs.work), prefetch.NewStatahead(running, &fs.work)
	fs.descent = prefetch.NewDescent(running, &fs.work)
	fs.delegations.held, fs.delegations.rechecking = map[uint64]*delegated{}, map[*Node]bool{}
	fs.delegations.uses, _ = simplelru.NewLRU[uint64, folderUses](4*delegation.Max, nil) // they fail only for no size
	fs.pathChecks.at, _ = simplelru.NewLRU[pathCheck, time.Duration](delegation.Max, nil)
	if cfg.MetaCache {
		fs.metadata = policy.NewCache()
	}
	var seen source.Observation
	err := fs.fromTop(running, func(top source.Object) (err error) {
		seen, err = fs.files.Stat(running, top, source.Fresh)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("source %s: %w", fs.info.Name, err)
	}
	root := fs.newNode(seen)
	fs.tree = nametree.New(root, seen.Attr, func(dir uint64, name string, done func()) {
		fs.soon(func() { fs.Kernel.Expire(dir, name) }, done)
	}, packer{fs})
	root.at = fs.tree.Root()
	fs.keepNumbers()
	return fs, nil
}

// Use returns the node that the kernel calls id, which may be used until release is called. Both are nil if there is none.
func (fs *FS) Use(id uint64) (n *Node, release func()) {
	at, release := fs.tree.Use(id)
	return valueOf(at), release
}

// Node is Use for a folder, or for calls that do not block.
func (fs *FS) Node(id uint64) *Node {
	if at := fs.tree.Node(id); at != nil {
		return at.Value
	}
	return nil
}

// Forget takes count from the entries that the kernel has been given for a node. It does not block.
func (fs *FS) Forget(id, count uint64) {
	if at := fs.tree.Forget(id, count); at != nil {
		if release := fs.proven.take(at.Value); release != nil {
			fs.work.Go(release)
		}
	}
}

// Caveats says what the mount would promise, but cannot on this source.
func (fs *FS) Caveats() []string {
	if fs.trusting() {
		return nil
	}
	return fs.info.Caveats
}

// Opens returns how many files have been opened.
func (fs *FS) Opens() int64 { return fs.opens.Load() }

// Close lets go of what the FS holds by itself, once running has ended and the
// handles are closed. The result is closed when all work has ended.
func (fs *FS) Close() <-chan struct{} {
	fs.work.Go(fs.ahead.clear)
	fs.work.Go(fs.proven.clear)
	fs.work.Go(fs.shared.clear)
	return fs.work.Idle()
}

// soon sends a notice that may wait in the kernel, and then calls done. It does not block.
func (fs *FS) soon(send, done func()) {
	fs.work.Go(func() {
		fs.noticing <- struct{}{}
		send()
		<-fs.noticing
		done()
	})
}

func (fs *FS) fromTop(ctx context.Context, fn func(top source.Object) error) error {
	top, err := fs.Source.Top(ctx)
	if err != nil {
		return err
	}
	defer source.Release(top)
	return fn(top)
}

// trusting reports whether an open may do without the source.
func (fs *FS) trusting() bool { return !fs.Policy.CloseToOpen || fs.MetaCache }

// trusting is FS.trusting for one node, which a delegation may cover.
func (n *Node) trusting() bool { return n.fs.trusting() || n.isCovered() }

// TrustsListings reports whether the kernel may keep a listing for as long as the
// folder's attributes stay the same.
func (fs *FS) TrustsListings() bool {
	return !fs.Policy.CloseToOpen && fs.Policy.Inval == policy.InvalMtime
}

// changed notes that we have changed what is at path. With named, that has come or gone.
func (fs *FS) changed(path string, named bool) {
	fs.lastChange.Store(fs.files.Stamp())
	fs.metadata.Changed(path, named)
}

var ownUID = uint32(os.Geteuid())
