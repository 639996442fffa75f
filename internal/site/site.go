// Package site is what a volume shares with its cookies: the shelf, the table
// of keys and the list of idle cookies.
//
// A cookie may call a Site with its own lock held, so a Site calls its tenants
// with no lock held.
package site

import (
	"container/list"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// Reasons for which a key cannot be claimed.
var (
	ErrKeyTaken = errors.New("another cookie has this key")
	ErrClosed   = errors.New("volume was relinquished")
)

// idleFor is how long an unused cookie keeps its blob open, and so uncullable.
const idleFor = 2 * time.Second

// A Tenant is a cookie, as its volume sees it. Neither function blocks.
type Tenant struct {
	Withdraw func()
	Discard  func() // closes the blob if the cookie is still unused

	idle  *list.Element // guarded by Site.mu, as is since
	since time.Time
}

// A Site is the inside of a volume.Volume.
type Site struct {
	Service *cachedir.Service
	// Attach returns the shelf, opening it if need be. It may block on the disk.
	Attach func(*cachedir.Root) (*store.VolumeDir, error)
	Doomed store.PendingDeletes

	mu      sync.Mutex // guards the rest
	shelf   *store.VolumeDir
	tenants map[string]*Tenant
	idle    list.List // of *Tenant, oldest first
	maxIdle int
	timer   *time.Timer // nil unless a sweep is due
	closed  bool
}

// New returns a site with no shelf.
func New(service *cachedir.Service) *Site {
	return &Site{Service: service, tenants: map[string]*Tenant{}, maxIdle: min(store.DescriptorLimit()/8, 1024)}
}

// Shelf returns the open shelf, or nil.
func (s *Site) Shelf() *store.VolumeDir {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.shelf
}

// SetShelf replaces the shelf, with nil for none.
func (s *Site) SetShelf(shelf *store.VolumeDir) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.shelf = shelf
}

// Doom invalidates key at once, whether or not the cache is in service.
func (s *Site) Doom(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.shelf != nil {
		s.shelf.Invalidate(key)
	} else {
		s.Doomed.Add(key, nil)
	}
}

// Claim gives key to t.
func (s *Site) Claim(key string, t *Tenant) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return ErrClosed
	}
	if s.tenants[key] != nil {
		return ErrKeyTaken
	}
	s.tenants[key] = t
	return nil
}

// Vacate undoes Claim.
func (s *Site) Vacate(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.tenants, key)
}

// SetIdle puts t on the idle list, or takes it off.
func (s *Site) SetIdle(t *Tenant, idle bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.idle != nil {
		s.idle.Remove(t.idle)
		t.idle = nil
	}
	if !idle {
		return
	}
	t.idle, t.since = s.idle.PushBack(t), time.Now()
	if s.idle.Len() == s.maxIdle+1 {
		s.sweepInLocked(0)
	} else if s.timer == nil {
		s.sweepInLocked(idleFor)
	}
}

func (s *Site) sweepInLocked(delay time.Duration) {
	if s.timer != nil {
		s.timer.Stop()
	}
	s.timer = time.AfterFunc(delay, func() { s.sweep(s.maxIdle * 3 / 4) })
}

// sweep discards the cookies that have been idle long enough, and the oldest
// of the others until keep are left.
func (s *Site) sweep(keep int) (discarded bool) {
	s.mu.Lock()
	var old []*Tenant
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
	for e := s.idle.Front(); e != nil; e = s.idle.Front() {
		t, _ := e.Value.(*Tenant)
		if left := idleFor - time.Since(t.since); left > 0 && s.idle.Len() <= keep {
			s.sweepInLocked(max(left, idleFor/8))
			break
		}
		s.idle.Remove(e)
		t.idle, old = nil, append(old, t)
	}
	s.mu.Unlock()
	for _, t := range old {
		t.Discard()
	}
	return len(old) > 0
}

// Shed makes all that is not in use cullable, soon, and reports whether there
// was any. It does not block.
func (s *Site) Shed() bool {
	discarded, shelf := s.sweep(0), s.Shelf()
	return shelf != nil && shelf.CommitUnused() || discarded
}

// WithdrawTenants has every cookie let go of its blob. With final, no new
// cookie is accepted afterwards.
func (s *Site) WithdrawTenants(final bool) {
	s.mu.Lock()
	s.closed = s.closed || final
	tenants := slices.Collect(maps.Values(s.tenants))
	s.mu.Unlock()
	for _, t := range tenants {
		t.Withdraw()
	}
	s.sweep(0)
}
