package store

import (
	"maps"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// maxPendingDeletes bounds the keys that are listed while the volume has no folder.
const maxPendingDeletes = 10_000

// PendingDeletes lists the keys whose blobs are invalid but may still be on disk. It
// belongs to the volume, so an invalidation outlasts an outage of the cache.
// The zero value is ready to use.
type PendingDeletes struct {
	mu   sync.Mutex
	keys map[string]*pendingDelete
	// overflow has those that found the list full. They are deleted before the folder is next used.
	overflow *nameFilter
	opening  bool // the folder is being opened, and the list has no bound
}

// A pendingDelete is one invalidation. Each has its own address, so that finishing
// one does not take a later one of the same key off the list.
type pendingDelete struct {
	open []*Blob // blobs that were open under the key, and may still count the file's space
}

// Add notes key while the volume has no folder.
func (d *PendingDeletes) Add(key string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.keys) < maxPendingDeletes || d.opening {
		d.addLocked(key, nil)
		return
	} else if d.overflow == nil {
		d.overflow = new(nameFilter)
	}
	d.overflow.add(layout.BlobName(key))
}

// Opening lifts the bound until end is called, so that DeleteOverflow misses no key.
func (d *PendingDeletes) Opening() (end func()) {
	set := func(opening bool) {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.opening = opening
	}
	set(true)
	return func() { set(false) }
}

// add lists key. open is its blob if that is open, or nil.
func (d *PendingDeletes) add(key string, open *Blob) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.addLocked(key, open)
}

func (d *PendingDeletes) addLocked(key string, open *Blob) {
	if d.keys == nil {
		d.keys = map[string]*pendingDelete{}
	}
	next := new(pendingDelete)
	if earlier := d.keys[key]; earlier != nil {
		next.open = slices.Clone(earlier.open)
	}
	if open != nil {
		next.open = append(next.open, open)
	}
	d.keys[key] = next
}

func (d *PendingDeletes) get(key string) *pendingDelete {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.keys[key]
}

func (d *PendingDeletes) done(key string, v *pendingDelete) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.keys[key] == v {
		delete(d.keys, key)
	}
}

func (d *PendingDeletes) list() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Keys(d.keys))
}

// Pending reports whether any invalidation has yet to reach the disk.
func (d *PendingDeletes) Pending() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.keys) > 0 || d.overflow != nil
}

// A nameFilter is a Bloom filter of 4 MiB. With a million names in it, it takes one in 6,000 others for one of them.
type nameFilter [filterBits / 64]uint64

const filterBits, filterProbes = 1 << 25, 4

func filterBitsOf(name string) (bits [filterProbes]uint32) {
	hash := xxhash.Sum64String(name)
	for i := range bits {
		bits[i] = (uint32(hash) + uint32(i)*uint32(hash>>32|1)) % filterBits
	}
	return bits
}

func (f *nameFilter) add(name string) {
	for _, bit := range filterBitsOf(name) {
		f[bit/64] |= 1 << (bit % 64)
	}
}

func (f *nameFilter) mayHold(name string) bool {
	for _, bit := range filterBitsOf(name) {
		if f[bit/64]&(1<<(bit%64)) == 0 {
			return false
		}
	}
	return true
}
