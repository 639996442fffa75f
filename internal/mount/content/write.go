package content

import (
	"crypto/rand"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
)

// PrepareWrite marks the cached data dirty, before the source is changed.
func (f *File) PrepareWrite() {
	f.upstream.setEdited(true)
	inner.Must(f.cookie().PrepareWrite())
}

// Wrote copies a write that the source has taken into the cache.
func (f *File) Wrote(p []byte, off int64) {
	f.edited()
	inner.Must(f.cookie().Write(p, off))
}

// Resized copies a truncation that the source has taken into the cache.
func (f *File) Resized(size int64) {
	f.edited()
	inner.Must(f.cookie().Resize(size))
}

func (f *File) edited() {
	f.upstream.holes.changes.Add(1)
	f.tail.Store(0)
}

// Follow notes the version that our own changes have led to. The cached data
// stays dirty.
func (f *File) Follow(version Version) { f.upstream.change(version, true) }

// Update is Follow, and makes the cached data that version's.
func (f *File) Update(version Version) {
	f.Follow(version)
	inner.Must(f.cookie().Update(version.Aux()))
	f.upstream.setEdited(false)
}

// Lose discards the cached data, because we have changed the file in a way
// that the cache cannot follow. Until Adopt, all that is known is its size, and
// nothing is stored.
func (f *File) Lose(size int64) {
	f.edited()
	f.upstream.lose(size)
	inner.Must(inner.Of(f.cookie()).Supersede([]byte(rand.Text()), size))
}

func (u *upstream) lose(size int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.version.Size, u.version.Settles = size, time.Now().Add(100*365*24*time.Hour)
}
