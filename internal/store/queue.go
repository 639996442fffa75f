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
func (s *Shelf) enqueue(b *Blob) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b.queued || s.closed {
		return
	}
	b.queued = true
	b.refs++
	s.queue = append(s.queue, b)
	s.waiting++
	if len(s.queue) >= s.maxWaiting/4 {
		s.hurryLocked(nil)
	}
	if s.timer == nil {
		s.timer = time.AfterFunc(commitDelay, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.timer = nil
			s.startLocked(nil)
		})
	}
}

// CommitUnused starts to commit the blobs that only wait for that, so that
// they can be culled, and reports whether there are any. It does not block.
func (s *Shelf) CommitUnused() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	unused := func(b *Blob) bool { return b.refs == 1 }
	found := slices.ContainsFunc(s.queue, unused)
	if found {
		s.hurryLocked(unused)
	}
	return found
}

func (s *Shelf) hurryLocked(only func(*Blob) bool) {
	if !s.hurried {
		s.hurried = true
		s.startLocked(only)
	}
}

func (s *Shelf) startLocked(only func(*Blob) bool) {
	if s.closed || len(s.queue) == 0 {
		s.hurried = false
		return
	}
	s.root.Tasks.Go(func() {
		// Failures have been dealt with, blob by blob.
		_ = s.root.Guard(cachedir.SlowLimit, func() error { return s.commitQueued(only, commitDelay) }, nil)
	})
}

// takeQueue removes and returns the blobs that only accepts, or all if it is nil.
func (s *Shelf) takeQueue(only func(*Blob) bool) (batch []*Blob) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue = slices.DeleteFunc(s.queue, func(b *Blob) bool {
		if only != nil && !only(b) {
			return false
		}
		b.queued, batch = false, append(batch, b)
		return true
	})
	s.hurried = false
	if len(s.queue) == 0 && s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
	return batch
}

// finish lets go of a batch.
func (s *Shelf) finish(batch []*Blob) {
	for _, b := range batch {
		b.Release()
	}
	s.mu.Lock()
	s.waiting -= len(batch)
	s.mu.Unlock()
	s.committed.Broadcast()
}

// admit waits until one more blob may wait for its commit. Each holds a
// descriptor, so a disk that syncs slowly must drop fills instead.
func (s *Shelf) admit(patience time.Duration) error {
	for deadline := time.Now().Add(patience); ; {
		progress := s.committed.Next()
		s.mu.Lock()
		room := s.waiting < s.maxWaiting
		s.mu.Unlock()
		if room {
			return nil
		}
		if !tasks.Wait(progress, time.Until(deadline)) {
			return cachedir.ErrNoSpace
		}
	}
}
