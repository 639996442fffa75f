// Package store keeps cached objects on disk. Each is a blob: a sparse file with
// a header that says which version it is, and a record of the granules that it
// holds. A VolumeDir is the folder with one volume's blobs. docs/format.md
// describes the bytes.
//
// Lock order, first to last:
//
//	Blob.change, VolumeDir.fans (by index), account.mu, VolumeDir.mu, PendingDeletes.mu, Blob.mu
//
// The first three are held across disk I/O, so only goroutines of the root take
// them. The others never are, and a reader takes no more than those.
package store

import (
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// Reasons for which a blob does not give or take bytes.
var (
	ErrMiss       = errors.New("range is not cached")
	ErrSuperseded = errors.New("object changed meanwhile")
)

// A location is where the blob of a key has its name.
type location struct {
	key  string
	fan  int
	name string
}

func locate(key string) location { return location{key, layout.FanOf(key), layout.BlobName(key)} }

func (p location) folder() string    { return layout.FanName(p.fan) }
func (p location) path() string      { return p.folder() + "/" + p.name }
func (p location) companion() string { return p.folder() + "/" + layout.CompanionName(p.name) }

// A Blob is one version of one object. It has no file until something is stored.
type Blob struct {
	volume   *VolumeDir
	change   sync.Mutex // serialises changes to the file
	account  account
	readOnly bool // it is in a lower layer of overlayfs
	replaces bool // the blob that has its name stays until it is committed

	refs   int  // guarded by volume.mu
	queued bool // guarded by volume.mu; the commit queue holds one of refs

	mu       sync.Mutex // guards the rest
	location location
	file     *disk.File
	header   header
	granules granules
	dataRun  byteRange // that the file was last found to have no hole in
	edition  uint64
	seal     seal        // zero until the file has a name, and during a change
	watch    *disk.Watch // nil until the file is changed under its name
	writers  uint64      // the count of the watch that has been dealt with
	edits    uint64      // counts local writes and resizes
	cuts     uint64      // counts the resizes that have made it shorter
	changes  uint64      // counts all that a commit would record
	saved    uint64      // changes as of the last commit
	onDisk   stored
	invalid  bool // it must never get, or keep, a name
	recency  recency
	storing  int64 // bytes that stores under way may add
	yielding bool  // it has been cut down, and grows only into free room
}

// stored is what a blob's xattrs say now.
type stored struct {
	header    header
	stub      stub // zero if the blob was never committed
	companion companion
}

func (v *VolumeDir) newBlob(at location, h header) *Blob {
	return &Blob{volume: v, refs: 1, location: at, header: h, edition: rand.Uint64(), recency: recency{stamp: NewStamp(v.root.Ledger.Now(), Never)}}
}

// Root returns the root that holds b.
func (b *Blob) Root() *cachedir.Root { return b.volume.root }

// A Source says where the bytes of a range are.
type Source int

// The sources.
const (
	Missing Source = iota
	Cached
	Zeros
)

func (b *Blob) sourceLocked(i int64) Source {
	switch {
	case b.invalid:
		return Missing
	case b.granules.get(i).status != absent:
		return Cached
	case i<<granuleShift >= b.header.zeroPoint:
		return Zeros
	}
	return Missing
}

// extent returns the source of the byte at off, and where before limit that
// ends, for a reader who takes the object to have size bytes.
func (b *Blob) extent(off, limit, size int64) (Source, int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if off >= size || size > b.header.size {
		return Missing, limit
	}
	i, last := off>>granuleShift, granulesIn(min(limit, b.header.size))
	source := b.sourceLocked(i)
	for i++; i < last && b.sourceLocked(i) == source; {
		i++
	}
	_, end := span(i-1, b.header.size)
	return source, min(end, limit)
}

// HasFile reports whether anything was ever stored in b.
func (b *Blob) HasFile() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.file != nil
}

// Usable reports whether b is still the object's blob in a healthy cache.
func (b *Blob) Usable() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return !b.invalid && b.volume.root.Healthy()
}

// complete reports whether the file alone gives the right bytes everywhere.
func (b *Blob) complete() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	cached := b.granules.count[good] + b.granules.count[edited]
	return !b.invalid && b.file != nil && !b.header.dirty && cached == granulesIn(b.header.size)
}

// dropLocked forgets granule i. Its bytes stay in the file, so it must not be
// taken for zeros.
func (b *Blob) dropLocked(i int64) {
	_, end := span(i, b.header.size)
	b.granules.set(i, granule{})
	b.header.zeroPoint = max(b.header.zeroPoint, end)
	b.changes++
}

func (b *Blob) invalidate() {
	b.mu.Lock()
	b.invalid = true
	b.mu.Unlock()
}

// Hold adds a reference. The caller must have one.
func (b *Blob) Hold() {
	b.volume.mu.Lock()
	b.refs++
	b.volume.mu.Unlock()
}

// Release drops a reference. After the last, the blob is no longer in use. It
// does not block.
func (b *Blob) Release() {
	v := b.volume
	v.mu.Lock()
	defer v.mu.Unlock()
	if b.refs--; b.refs > 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if v.open[b.location.key] == b {
		delete(v.open, b.location.key)
	}
	if delete(v.large.blobs, b); b.file != nil {
		v.closing.Add()
		v.root.Tasks.Go(func() {
			defer v.closing.Done()
			b.close()
		})
	}
}

func (b *Blob) close() {
	r := b.volume.root
	b.mu.Lock()
	file, watch, key, stamp := b.file, b.watch, b.location.key, b.recency.stamp
	b.mu.Unlock()
	if watch != nil && r.Healthy() && (b.checkWatch(false) != nil || b.hasUnsavedDistrust()) {
		_ = r.Check(file.SetTimes(time.Time{}, time.Now())) // which breaks the seal for the next to load it
	}
	if watch.Close(); r.Healthy() && !b.readOnly {
		info, err := file.Stat()
		if err == nil && info.Linked && needsStamp(info, stamp, r.Ledger.ScannedAt()) {
			err = file.SetTimes(time.Unix(0, int64(stamp)), time.Time{})
		}
		_ = r.Check(err)
	}
	file.Close()
	_, pinned := b.volume.PinnedBy(key)
	b.account.close(r, pinned)
}
