package content

import (
	"sync"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// Trees are paths, each with all that is under it.
type Trees map[string]bool

// Has reports whether path is in one of them.
func (t Trees) Has(path string) bool {
	for ; path != "" && !t[path]; path = store.FolderOf(path) {
		continue
	}
	return t[path]
}

// evicting has the evicts that are under way.
type evicting struct {
	mu    sync.RWMutex
	trees map[*Trees]bool
}

func (e *evicting) has(path string) bool {
	e.mu.RLock()
	defer e.mu.RUnlock()
	for t := range e.trees {
		if t.Has(path) {
			return true
		}
	}
	return false
}

// BeginEvict has each open in trees start with no data, until end is called. An evict passes over the files that
// are open, and one that is opened in its course would else keep its old data.
func (fs *Files) BeginEvict(trees Trees) (end func()) {
	e := &fs.evicting
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.trees == nil {
		e.trees = map[*Trees]bool{}
	}
	e.trees[&trees] = true
	return func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.trees, &trees)
	}
}

// Evict discards what is cached for paths, but for the files that are open.
func (fs *Files) Evict(paths ...string) error {
	var keys []string
	for _, path := range paths {
		if former := fs.moves.locate(path); former != path && former != "" {
			paths = append(paths, former)
		}
	}
	for _, path := range paths {
		if open, _ := inner.Of(fs.client).Peek(Key(path), nil, 0); !open {
			keys = append(keys, Key(path))
		}
	}
	return fs.client.Volume().Evict(keys...)
}

// EvictUnder is Evict for all that is in trees. It lists the whole volume.
func (fs *Files) EvictUnder(trees Trees) error {
	fs.moves.evict()
	return inner.Of(fs.client).EvictClosed(trees.Has)
}
