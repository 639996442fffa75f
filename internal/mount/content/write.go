package content

import (
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// PrepareWrite marks the cached data dirty, before the source is changed.
func (f *File) PrepareWrite() { must(f.entry.cookie.PrepareWrite()) }

// Wrote copies a write that the source has taken into the cache.
func (f *File) Wrote(p []byte, off int64) { must(f.entry.cookie.Write(p, off)) }

// Resized copies a truncation that the source has taken into the cache.
func (f *File) Resized(size int64) { must(f.entry.cookie.Resize(size)) }

// Follow notes the version that our own changes have led to. The cached data
// stays dirty.
func (f *File) Follow(version Version) { f.upstream.change(version, true) }

// Update is Follow, and makes the cached data that version's.
func (f *File) Update(version Version) {
	f.Follow(version)
	e := f.entry
	e.mu.Lock()
	defer e.mu.Unlock()
	must(e.cookie.Update(version.Aux()))
	e.version = version.Attr
}

// Lose discards the cached data, because we have changed the file in a way
// that the cache cannot follow. Until Adopt, all that is known is its size, and
// nothing is stored.
func (f *File) Lose(size int64) {
	e := f.entry
	e.mu.Lock()
	defer e.mu.Unlock()
	f.upstream.lose(size)
	must(e.cookie.Invalidate([]byte(f.table.privateKey()), size))
	e.version = source.Attr{}
}

func (u *upstream) lose(size int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.version.Size, u.version.Settles = size, time.Now().Add(100*365*24*time.Hour)
}
