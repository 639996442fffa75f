package peer

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// An evict is for data that may be wrong under its version. A member that has evicted must not get it back from one
// that has yet to. So first all withhold the paths, and each ends that once it has evicted them.

type withheld struct {
	mu      sync.Mutex
	serving bool
	paths   map[int64][]string     // by their evicts
	busy    map[chan struct{}]File // the files that are open for peers, by what is closed afterwards
}

// mayBeUnder reports whether any of f's names may be at or under one of tops.
func (f File) mayBeUnder(tops []string) bool {
	return f.Linked || slices.ContainsFunc(tops, func(top string) bool { return store.Under(f.Path, top) })
}

// Withhold keeps what is at or under paths from the peers, until the Release of that evict. wait returns once
// none of it is open for them any more.
func (n *Node) Withhold(evict int64, paths []string) (wait func() error) {
	w := &n.server.withheld
	w.mu.Lock()
	defer w.mu.Unlock()
	w.paths[evict] = paths
	busy := maps.Clone(w.busy)
	return func() error {
		for left, open := range busy {
			if open.mayBeUnder(paths) && !tasks.Wait(left, maxPatience) {
				return fmt.Errorf("/%s is still being fetched for a peer", open.Path)
			}
		}
		return nil
	}
}

// Release ends a Withhold, if there is one.
func (n *Node) Release(evict int64) {
	w := &n.server.withheld
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.paths, evict)
}

// SetServing says whether the member is sure to have missed no evict. Until it is, the node withholds all.
func (n *Node) SetServing(serving bool) {
	w := &n.server.withheld
	w.mu.Lock()
	defer w.mu.Unlock()
	w.serving = serving
}

// enter must come before a file is opened for a peer.
func (w *withheld) enter(file File) (leave func(), _ error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.serving {
		return nil, errors.New("it may have missed an evict, and has yet to make up for that")
	}
	for _, paths := range w.paths {
		if file.mayBeUnder(paths) {
			return nil, fmt.Errorf("%w: it is being evicted", ErrRefused)
		}
	}
	left := make(chan struct{})
	w.busy[left] = file
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.busy, left)
		close(left)
	}, nil
}
