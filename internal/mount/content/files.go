// Package content joins the files of a source to their cached data.
//
// It decides which fetched bytes may be stored under which version. A source
// such as NFS or sshfs cannot tie a read to a version, so that takes care: see
// upstream.go.
package content

import (
	"crypto/sha256"
	"sync/atomic"

	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/fscache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/peer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
)

// Files is the cached data of one source, by path.
type Files struct {
	client   *fscache.Client
	stores   func(path string) bool
	reading  netfsread.Options
	peers    *peer.Node  // nil unless misses go to them first
	own      *ownChanges // likewise
	moves    folderMoves
	evicting evicting
	linked   atomic.Bool
	closing  tasks.Group
	// lagging counts the files that are closing. Each holds descriptors until its
	// stores are done, so opens slow down when there are many.
	lagging    atomic.Int64
	maxLagging int64
	caughtUp   tasks.Signal
}

// MaxFetch returns the most that a source is asked for at once.
func MaxFetch(info source.Info) int {
	if info.Metered {
		return 8 << 20
	}
	return 1 << 20
}

// NewFiles returns the data in a client's volume. stores says whose data may be stored. peers may be nil, and has stripes of MaxFetch.
func NewFiles(client *fscache.Client, stores func(path string) bool, info source.Info, peers *peer.Node) *Files {
	fs := &Files{client: client, stores: stores, peers: peers, maxLagging: int64(min(store.DescriptorLimit()/8, 512))}
	if fs.reading = (netfsread.Options{MaxFetch: MaxFetch(info), Aligned: peers != nil}); info.Metered {
		fs.reading.Budget = netfsread.NewBudget(192 << 20) // larger ranges take more memory to keep as many under way
	}
	if peers != nil {
		fs.own = new(ownChanges)
	}
	return fs
}

// Key returns the key of the file at path.
func Key(path string) string {
	if len(path) <= cookie.MaxKey {
		return path
	}
	sum := sha256.Sum256([]byte(path))
	return path[:cookie.MaxKey-len(sum)-1] + "\x00" + string(sum[:])
}

// Retire discards what is cached for path. A file that is open there keeps its
// data until it is closed.
func (fs *Files) Retire(path string) {
	fs.moves.claim(path, func(key string) {
		if inner.Of(fs.client).Retire(Key(path)); key != path && key != "" {
			inner.Of(fs.client).Retire(Key(key))
		}
	})
}

// Count returns about how many files the cache has, in all its volumes, or 0 if it is away.
func (fs *Files) Count() int64 {
	r := inner.Of(fs.client.Cache()).Root()
	if r == nil {
		return 0
	}
	var files atomic.Int64 // the work may outlast us
	_ = r.GuardRead(func() error {
		totals, err := r.Ledger.Totals()
		files.Store(totals.Named.Files)
		return r.Check(err)
	}, nil)
	return files.Load()
}

// isFree reports whether opening path as version would disturb no other file.
func (fs *Files) isFree(path string, version source.Attr) bool {
	open, other := inner.Of(fs.client).Peek(Key(path), version.Aux(), version.Size)
	return !open && !other
}

// Holds reports whether any of version is cached for the file at path.
func (fs *Files) Holds(path string, version source.Attr) bool {
	key := fs.moves.locate(path)
	return key != "" && fs.holds(key, version)
}

// MayHold is Holds for any version.
func (fs *Files) MayHold(path string) bool {
	key := fs.moves.locate(path)
	return key != "" && inner.Of(fs.client.Volume()).MayHold(Key(key))
}

// HasHardLinks reports whether a file with several names has been opened.
func (fs *Files) HasHardLinks() bool { return fs.linked.Load() }

// HasPeers reports whether a miss may go to a peer.
func (fs *Files) HasPeers() bool { return fs.peers != nil }

// holds is Holds for the key that a path has, whatever folders have moved.
func (fs *Files) holds(path string, version source.Attr) bool {
	return inner.Of(fs.client.Volume()).Holds(Key(path), version.Aux(), version.Size)
}

// Cached returns how much of the file at path is cached, and whether it is pinned.
func (fs *Files) Cached(path string, attr source.Attr) (bytes int64, pinned bool, err error) {
	if path == "" {
		return 0, false, nil
	}
	pinned, err = fs.client.Volume().Pinned(Key(path))
	if key := fs.moves.locate(path); err == nil && key != "" {
		bytes, err = fs.client.Volume().Cached(Key(key), attr.Aux(), attr.Size)
	}
	return bytes, pinned, err
}

// Numbers returns what SaveNumbers was last given, or nil if the cache cannot say.
func (fs *Files) Numbers(limit int64) []byte {
	return inner.Of(fs.client.Volume()).ReadList(layout.NumberList, limit)
}

// SaveNumbers keeps a mount's inode numbers in the volume.
func (fs *Files) SaveNumbers(saved []byte) error {
	return inner.Of(fs.client.Volume()).WriteList(layout.NumberList, saved)
}

// Closed returns a channel that is closed when no file is still closing.
func (fs *Files) Closed() <-chan struct{} { return fs.closing.Idle() }

// Stores reports whether the data of the file at path may be stored.
func (fs *Files) Stores(path string) bool { return fs.stores(path) }
