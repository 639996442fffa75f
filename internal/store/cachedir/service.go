package cachedir

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A Service is the inside of a cache.Cache. It outlives the Roots that come
// and go as the cache is bound, fails, recovers and is withdrawn.
type Service struct {
	Stats Stats

	root    atomic.Pointer[Root]
	changed tasks.Signal

	mu      sync.Mutex
	members map[*Member]struct{} // guarded by mu
}

// A Member is a volume, as its cache sees it.
type Member struct {
	// Withdraw lets go of the Root, after committing if that is still healthy.
	Withdraw func(*Root) error
	// Resume takes a Root that has just entered service into use.
	Resume func(*Root)
	// Sync commits what is stored.
	Sync func() error
	// Shed makes what the volume holds without need cullable, and reports
	// whether there was any. It does not block.
	Shed func() bool
}

// Root returns the root in service, or nil.
func (s *Service) Root() *Root {
	if r := s.root.Load(); r != nil && r.Healthy() {
		return r
	}
	return nil
}

// SetRoot puts r in service, or none if r is nil.
func (s *Service) SetRoot(r *Root) {
	s.root.Store(r)
	s.changed.Broadcast()
}

// Retire takes r out of service, unless another has taken its place.
func (s *Service) Retire(r *Root) {
	s.root.CompareAndSwap(r, nil)
	s.changed.Broadcast()
}

// Changed returns a channel that the next SetRoot closes.
func (s *Service) Changed() <-chan struct{} { return s.changed.Next() }

// Join adds a member until leave is called.
func (s *Service) Join(m *Member) (leave func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.members == nil {
		s.members = map[*Member]struct{}{}
	}
	s.members[m] = struct{}{}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.members, m)
	}
}

// Members returns the current members.
func (s *Service) Members() []*Member {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.members))
}

func (s *Service) shed() (some bool) {
	for _, m := range s.Members() {
		some = m.Shed() || some
	}
	return some
}
