// Package store keeps the bytes of cached objects: one sparse file each, with a
// header that says which version it is and a record of the granules it holds.
//
// Lock order, first to last:
//
//	Blob.change, Shelf.fans (by index), account.mu, Shelf.mu, Doomed.mu, Blob.mu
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

// A place is where the blob of a key has its name.
type place struct {
	key  string
	fan  int
	name string
}

func placeOf(key string) place { return place{key, layout.FanOf(key), layout.BlobName(key)} }

func (p place) folder() string    { return layout.FanName(p.fan) }
func (p place) path() string      { return p.folder() + "/" + p.name }
func (p place) companion() string { return p.folder() + "/" + layout.CompanionName(p.name) }

// A Blob is one version of one object. It has no file until something is stored.
type Blob struct {
	shelf   *Shelf
	change  sync.Mutex // serialises changes to the file
	account account

	refs   int  // guarded by shelf.mu
	queued bool // guarded by shelf.mu; the commit queue holds one of refs

	mu       sync.Mutex // guards the rest
	place    place
	file     *disk.File
	header   header
	granules granules
	edition  uint64
	seal     seal   // zero while the file differs from its record
	edits    uint64 // counts local writes and resizes
	changes  uint64 // counts all that a commit would record
	saved    uint64 // changes as of the last commit
	onDisk   stored
	dead     bool // it must never get, or keep, a name
	lastUse  time.Time
}

// stored is what a blob's xattrs say now.
type stored struct {
	header header
	stub   stub // zero if the blob was never committed
}

func (s *Shelf) newBlob(at place, h header) *Blob {
	return &Blob{shelf: s, refs: 1, place: at, header: h, edition: rand.Uint64(), lastUse: time.Now()}
}

// Root returns the root that holds b.
func (b *Blob) Root() *cachedir.Root { return b.shelf.root }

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
	case b.dead:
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
	return !b.dead && b.shelf.root.Healthy()
}

// complete reports whether the file alone gives the right bytes everywhere.
func (b *Blob) complete() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	held := b.granules.count[good] + b.granules.count[edited]
	return !b.dead && b.file != nil && !b.header.dirty && held == granulesIn(b.header.size)
}

// Touch makes b the most recently used.
func (b *Blob) Touch() {
	b.mu.Lock()
	b.lastUse = time.Now()
	b.mu.Unlock()
}

// dropLocked forgets granule i. Its bytes stay in the file, so it must not be
// taken for zeros.
func (b *Blob) dropLocked(i int64) {
	_, end := span(i, b.header.size)
	b.granules.set(i, granule{})
	b.header.zeroPoint = max(b.header.zeroPoint, end)
	b.changes++
}

// distrustLocked is for a file that may have been tampered with.
func (b *Blob) distrustLocked() {
	for i, g := range b.granules.all() {
		if g.status == edited {
			b.dropLocked(i)
		} else {
			b.granules.set(i, granule{g.hash, unchecked})
		}
	}
	b.header.zeroPoint = b.header.size
	b.seal = seal{}
	b.changes++
}

// checkSeal returns an ErrMiss if something else has changed the file.
func (b *Blob) checkSeal() error {
	b.mu.Lock()
	file, want := b.file, b.seal
	b.mu.Unlock()
	if want == (seal{}) {
		return nil
	}
	info, err := file.Stat()
	if err == nil && !info.Linked {
		b.Discard() // it was deleted under us, so let another take the name
	}
	if err != nil || sealOf(info) == want {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.seal != want { // we changed it ourselves
		return nil
	}
	b.distrustLocked()
	return ErrMiss
}

func sealOf(info disk.Info) seal { return seal{info.Ino, info.Mtime} }

func (b *Blob) kill() {
	b.mu.Lock()
	b.dead = true
	b.mu.Unlock()
}

// Hold adds a reference. The caller must have one.
func (b *Blob) Hold() {
	b.shelf.mu.Lock()
	b.refs++
	b.shelf.mu.Unlock()
}

// Release drops a reference. After the last, the blob is no longer in use. It
// does not block.
func (b *Blob) Release() {
	s := b.shelf
	s.mu.Lock()
	defer s.mu.Unlock()
	if b.refs--; b.refs > 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.live[b.place.key] == b {
		delete(s.live, b.place.key)
	}
	if file, lastUse := b.file, b.lastUse; file != nil {
		s.closing.Add()
		s.root.Tasks.Go(func() {
			defer s.closing.Done()
			b.close(file, lastUse)
		})
	}
}

// recencyError bounds how stale an atime may be: this share of the blob's age,
// and at most maxRecencyError. That keeps the culling order nearly exact, and
// saves an inode write on most hits.
const (
	recencyError    = 16
	maxRecencyError = time.Hour
)

func (b *Blob) close(file *disk.File, lastUse time.Time) {
	r := b.shelf.root
	if r.Healthy() {
		info, err := file.Stat()
		now := lastUse.UnixNano()
		if err == nil && info.Linked && now-info.Atime > min((now-info.Mtime)/recencyError, int64(maxRecencyError)) {
			err = file.SetTimes(lastUse, time.Time{})
		}
		_ = r.Check(err)
	}
	file.Close()
	b.account.close(r)
}
