package peer

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// An evict is for data that may be wrong under its version. A member that has evicted must not get it back from one
// that has yet to. So first all withhold the paths, and each ends that once it has evicted them.

// withholdLimit is for an evict whose sender has died between the two.
const withholdLimit = 10 * time.Minute

type withheld struct {
	mu      sync.Mutex
	paths   []withheldPath // one for each evict under way, oldest first
	serving bool
	busy    map[chan struct{}]string // the paths that are open for peers, by what is closed afterwards
}

type withheldPath struct {
	path  string
	until time.Time
}

// Withhold keeps what is at or under path from the peers, until Release. It waits until none of that
// is open for them, since an evict passes over a file that is opened in its course.
func (n *Node) Withhold(path string) error {
	w := &n.server.withheld
	w.mu.Lock()
	w.paths = append(w.paths, withheldPath{path, time.Now().Add(withholdLimit)})
	busy := maps.Clone(w.busy)
	w.mu.Unlock()
	for left, open := range busy {
		if store.Under(open, path) && !tasks.Wait(left, maxPatience) {
			return fmt.Errorf("/%s is still being fetched for a peer", open)
		}
	}
	return nil
}

// Release ends one Withhold of path, if there is one.
func (n *Node) Release(path string) {
	w := &n.server.withheld
	w.mu.Lock()
	defer w.mu.Unlock()
	if i := slices.IndexFunc(w.paths, func(p withheldPath) bool { return p.path == path }); i >= 0 {
		w.paths = slices.Delete(w.paths, i, i+1)
	}
}

// SetServing says whether the member is sure to have missed no evict. Until it is, the node withholds all.
func (n *Node) SetServing(serving bool) {
	w := &n.server.withheld
	w.mu.Lock()
	defer w.mu.Unlock()
	w.serving = serving
}

// enter must come before path is opened for a peer.
func (w *withheld) enter(path string) (leave func(), _ error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.paths = slices.DeleteFunc(w.paths, func(p withheldPath) bool { return time.Now().After(p.until) })
	switch {
	case !w.serving:
		return nil, errors.New("it cannot yet tell whether it has missed an evict, for want of etcd or its cache")
	case slices.ContainsFunc(w.paths, func(p withheldPath) bool { return store.Under(path, p.path) }):
		return nil, fmt.Errorf("%w: it is being evicted", ErrRefused)
	case w.busy == nil:
		w.busy = map[chan struct{}]string{}
	}
	left := make(chan struct{})
	w.busy[left] = path
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.busy, left)
		close(left)
	}, nil
}
