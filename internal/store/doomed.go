package store

import (
	"maps"
	"slices"
	"sync"
)

// maxDoomed bounds the keys that are remembered while the disk is away.
const maxDoomed = 10_000

// Doomed lists the keys whose blobs are invalid but may still be on disk. It
// belongs to the volume, so an invalidation outlasts an outage of the cache.
// The zero value is ready to use.
type Doomed struct {
	mu       sync.Mutex
	keys     map[string]*sentence
	overflow bool
}

// A sentence is one entry. Its address tells it from a later one for the key.
type sentence struct {
	open []*Blob // blobs that may hold the name in their accounts
}

// Add lists key. open is its blob if that is open, or nil.
func (d *Doomed) Add(key string, open *Blob) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.keys == nil {
		d.keys = map[string]*sentence{}
	}
	next := new(sentence)
	if earlier := d.keys[key]; earlier != nil {
		next.open = slices.Clone(earlier.open)
	} else if len(d.keys) >= maxDoomed {
		d.overflow = true
		return
	}
	if open != nil {
		next.open = append(next.open, open)
	}
	d.keys[key] = next
}

func (d *Doomed) get(key string) *sentence {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.keys[key]
}

func (d *Doomed) served(key string, s *sentence) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.keys[key] == s {
		delete(d.keys, key)
	}
}

func (d *Doomed) list() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Keys(d.keys))
}

// Pending reports whether any invalidation has yet to reach the disk.
func (d *Doomed) Pending() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.keys) > 0 || d.overflow
}

// Overflowed reports whether keys were lost, so that no blob can be trusted.
func (d *Doomed) Overflowed() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.overflow
}

// Reset empties the list, once the whole volume has been discarded.
func (d *Doomed) Reset() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.keys, d.overflow = nil, false
}
