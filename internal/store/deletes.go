package store

import (
	"maps"
	"slices"
	"sync"
)

// maxPendingDeletes bounds the keys that are remembered while the disk is away.
const maxPendingDeletes = 10_000

// PendingDeletes lists the keys whose blobs are invalid but may still be on disk. It
// belongs to the volume, so an invalidation outlasts an outage of the cache.
// The zero value is ready to use.
type PendingDeletes struct {
	mu       sync.Mutex
	keys     map[string]*pendingDelete
	overflow bool
}

// A pendingDelete is one invalidation. Each has its own address, so that finishing
// one does not take a later one of the same key off the list.
type pendingDelete struct {
	open []*Blob // blobs that were open under the key, and may still count the file's space
}

// Add lists key. open is its blob if that is open, or nil.
func (d *PendingDeletes) Add(key string, open *Blob) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.keys == nil {
		d.keys = map[string]*pendingDelete{}
	}
	next := new(pendingDelete)
	if earlier := d.keys[key]; earlier != nil {
		next.open = slices.Clone(earlier.open)
	} else if len(d.keys) >= maxPendingDeletes {
		d.overflow = true
		return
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
	return len(d.keys) > 0 || d.overflow
}

// Overflowed reports whether keys were lost, so that no blob can be trusted.
func (d *PendingDeletes) Overflowed() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.overflow
}

// Reset empties the list, once the whole volume has been discarded.
func (d *PendingDeletes) Reset() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.keys, d.overflow = nil, false
}
