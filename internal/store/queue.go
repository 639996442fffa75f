package store

import (
	"slices"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// commitDelay gathers a batch, and leaves its syncs three of the five seconds
// within which stored data is promised to be durable.
const commitDelay = 2 * time.Second

// enqueue has b committed soon. The caller holds a reference to b.
func (v *VolumeDir) enqueue(b *Blob) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.noteIfLargeLocked(b); b.queued || v.closed || b.readOnly {
		return
	}
	b.queued = true
	b.refs++
	v.queue = append(v.queue, b)
	v.waiting++
	if len(v.queue) >= v.maxWaiting/4 {
		v.commitEarlyLocked(nil)
	}
	if v.timer == nil {
		v.timer = time.AfterFunc(commitDelay, func() {
			v.mu.Lock()
			defer v.mu.Unlock()
			v.timer = nil
			v.startLocked(nil)
		})
	}
}

// Shed starts to commit the blobs that only wait for that, so that they can be culled, and
// the large ones that the keeper has yet to see. It reports whether there are any. It also has
// large blobs give way if they must. It does not block.
func (v *VolumeDir) Shed() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.giveWayLocked()
	due := func(b *Blob) bool { return b.refs == 1 || v.large.blobs[b] && !b.wasCommitted() }
	found := slices.ContainsFunc(v.queue, due)
	if found {
		v.commitEarlyLocked(due)
	}
	return found
}

func (b *Blob) wasCommitted() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.onDisk.stub != stub{}
}

// commitEarlyLocked starts a commit without waiting for commitDelay.
func (v *VolumeDir) commitEarlyLocked(only func(*Blob) bool) {
	if !v.early {
		v.early = true
		v.startLocked(only)
	}
}

func (v *VolumeDir) startLocked(only func(*Blob) bool) {
	if v.closed || len(v.queue) == 0 {
		v.early = false
		return
	}
	v.root.Tasks.Go(func() {
		// Failures have been dealt with, blob by blob.
		_ = v.root.Guard(cachedir.SlowLimit, func() error { return v.commitQueued(only, commitDelay) }, nil)
	})
}

// takeQueue removes and returns the blobs that only accepts, or all if it is nil.
func (v *VolumeDir) takeQueue(only func(*Blob) bool) (batch []*Blob) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.queue = slices.DeleteFunc(v.queue, func(b *Blob) bool {
		if only != nil && !only(b) {
			return false
		}
		b.queued, batch = false, append(batch, b)
		return true
	})
	v.early = false
	if len(v.queue) == 0 && v.timer != nil {
		v.timer.Stop()
		v.timer = nil
	}
	return batch
}

// finish lets go of a batch.
func (v *VolumeDir) finish(batch []*Blob) {
	for _, b := range batch {
		b.Release()
	}
	v.mu.Lock()
	v.waiting -= len(batch)
	v.mu.Unlock()
	v.committed.Broadcast()
}

// awaitQueueRoom waits until one more blob may wait for its commit. Each holds a
// descriptor, so a disk that syncs slowly must drop fills instead.
func (v *VolumeDir) awaitQueueRoom(patience time.Duration) error {
	for deadline := time.Now().Add(patience); ; {
		progress := v.committed.Next()
		v.mu.Lock()
		room := v.waiting < v.maxWaiting
		v.mu.Unlock()
		if room {
			return nil
		}
		if !tasks.Wait(progress, time.Until(deadline)) {
			return cachedir.ErrNoSpace
		}
	}
}
