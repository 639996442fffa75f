package cache

import (
	"maps"
	"slices"
	"sync"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// A volume is what a cache needs of a volume.Volume.
type volume interface {
	// Resume opens the volume's folder in a root that has just entered service. It does not block.
	Resume(*cachedir.Root)
	// Withdraw closes the folder in that root, after committing if the root is still healthy.
	Withdraw(*cachedir.Root) error
	// Commit makes what is stored durable.
	Commit() error
	// Shed is as in cachedir.Config.
	Shed() bool
}

// A volumeSet is the volumes that are acquired in a cache.
type volumeSet struct {
	mu  sync.Mutex
	set map[volume]struct{}
}

func (s *volumeSet) add(v volume) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.set == nil {
		s.set = map[volume]struct{}{}
	}
	s.set[v] = struct{}{}
}

func (s *volumeSet) remove(v volume) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.set, v)
}

func (s *volumeSet) list() []volume {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.set))
}

func (s *volumeSet) shed() (some bool) {
	for _, v := range s.list() {
		some = v.Shed() || some
	}
	return some
}
