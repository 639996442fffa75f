package peer

import (
	"slices"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// An evict is for data that may be wrong under its version. A member that has evicted must not get it back from one
// that has yet to. So first all withhold the paths, and each ends that once it has evicted them.

// withholdLimit is for an evict whose sender has died between the two.
const withholdLimit = 10 * time.Minute

type withheld struct {
	mu    sync.Mutex
	paths []withheldPath // one for each evict under way, oldest first
}

type withheldPath struct {
	path  string
	until time.Time
}

// Withhold keeps what is at or under path from the peers, until Release.
func (n *Node) Withhold(path string) {
	w := &n.server.withheld
	w.mu.Lock()
	defer w.mu.Unlock()
	w.paths = append(w.paths, withheldPath{path, time.Now().Add(withholdLimit)})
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

func (w *withheld) covers(path string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.paths = slices.DeleteFunc(w.paths, func(p withheldPath) bool { return time.Now().After(p.until) })
	return slices.ContainsFunc(w.paths, func(p withheldPath) bool { return store.Under(path, p.path) })
}
