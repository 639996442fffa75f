package prefetch

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// visitTime is how long the look-ups in a folder count as one visit, and how long a thread is taken to go on as it has.
	visitTime = time.Second
	// A sweep starts at this miss of a visit: if the thread has listed the folder, and if not.
	afterListing, unlisted = 2, 3
	// maxSweep is the most names in a sweep. A larger folder needs an order.
	maxSweep = 512
	// Each name in a sweep costs one credit, and earns reward if it is then looked up. Any other look-up earns
	// trickle. So those that are swept for nothing are at most a share of those that are wanted.
	reward, trickle = 3, 0.125
	maxCredit       = 2 * maxSweep
	// creditLife is how long a pause in look-ups must be for the credit to be full again.
	creditLife            = 10 * time.Second
	maxVisits, maxWalkers = 256, 256
)

// A SweptFolder is a Folder whose names are looked up.
type SweptFolder interface {
	Folder
	// Known returns the names that have been looked up before and are due again, or none if there are more than limit.
	Known(limit int) []string
	// Subfolder returns the folder that has name, if one is known to.
	Subfolder(name string) (SweptFolder, bool)
	// Relist is Names for a program that has listed the folder, and wants attributes too.
	Relist(ctx context.Context) ([]string, error)
}

// A Statahead follows the look-ups on a mount. When several fall in one folder, it sweeps that: it looks
// up, in parallel, the names that the program has listed, or else those that were wanted before. For a thread
// that gains by the latter, it goes on into the subfolders.
// It is safe for concurrent use.
type Statahead struct {
	pool
	ordered *Prefetcher

	mu      sync.Mutex
	visits  *simplelru.LRU[SweptFolder, *visit]
	walkers *simplelru.LRU[uint32, walker]
	credit  float64
	last    time.Time // of any look-up
}

// A visit is what has happened in a folder of late.
type visit struct {
	began     time.Time
	misses    int  // look-ups that no sweep was ahead of
	refreshed bool // it was swept before it was listed
	listed    bool
	swept     bool
	covered   bool // by that sweep
}

// A walker says when a thread last showed that it wants the attributes of what it lists, and when it last gained by a sweep.
type walker struct{ listed, gained time.Time }

// NewStatahead returns a Statahead whose work runs in the group, under ctx.
func NewStatahead(ctx context.Context, work *tasks.Group) *Statahead {
	s := &Statahead{pool: newPool(ctx, work), ordered: New(ctx, work)}
	s.visits, _ = simplelru.NewLRU[SweptFolder, *visit](maxVisits, nil) // they fail only for no size
	s.walkers, _ = simplelru.NewLRU[uint32, walker](maxWalkers, nil)
	return s
}

func (s *Statahead) visitLocked(dir SweptFolder) *visit {
	v, ok := s.visits.Get(dir)
	if !ok || time.Since(v.began) > visitTime {
		v = &visit{began: time.Now()}
		s.visits.Add(dir, v)
	}
	return v
}

// Listed notes that a program has read some of a folder's listing.
func (s *Statahead) Listed(dir SweptFolder) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if v := s.visitLocked(dir); !v.listed {
		*v = visit{began: v.began, listed: true, refreshed: v.swept}
	}
}

// WantsAttrs reports whether a thread that lists a folder will go on to look up names that no sweep has.
func (s *Statahead) WantsAttrs(thread uint32, dir SweptFolder) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	w, _ := s.walkers.Get(thread)
	v := s.visitLocked(dir)
	return time.Since(w.listed) < 2*visitTime && !v.refreshed && (v.listed || !v.swept)
}

// LookingUp notes that a thread looks up a name that is no folder's. ready says that a sweep has got there first. It does not block.
func (s *Statahead) LookingUp(thread uint32, dir SweptFolder, name string, ready bool) {
	s.mu.Lock()
	now, v := time.Now(), s.visitLocked(dir)
	w, _ := s.walkers.Get(thread)
	if s.credit += trickle; now.Sub(s.last) > creditLife {
		s.credit = maxCredit
	}
	if ready {
		s.credit, w.gained = s.credit+reward, now
	} else {
		v.misses++
	}
	s.credit, s.last = min(s.credit, maxCredit), now
	due, gains := unlisted, now.Sub(w.gained) < visitTime
	if v.listed {
		if due = afterListing; v.misses >= due {
			w.listed = now
		}
	} else if gains {
		due = 1
	}
	s.walkers.Add(thread, w)
	if listed := v.listed; v.misses >= due && !v.swept {
		v.swept = true
		s.work.Go(func() { s.sweep(dir, v, listed, gains, name) })
	}
	covered := v.covered
	if s.mu.Unlock(); !covered {
		s.ordered.Used(dir, name)
	}
}

// sweep looks up the names of a folder, first those that follow from. With deep, it goes on below.
func (s *Statahead) sweep(dir SweptFolder, v *visit, listed, deep bool, from string) {
	var names []string
	if listed {
		names, _ = dir.Relist(s.ctx) // the program will meet any error
	} else {
		names = dir.Known(maxSweep)
		slices.Sort(names)
	}
	if len(names) > maxSweep {
		return
	}
	at := slices.Index(names, from)
	names = slices.Concat(names[at+1:], names[:max(at, 0)])
	s.mu.Lock()
	affordable := min(len(names), int(s.credit))
	s.credit, v.covered = s.credit-float64(affordable), affordable == len(names) && (listed || affordable >= unlisted || from == "")
	s.mu.Unlock()
	s.each(names[:affordable], func(name string) {
		dir.Ready(s.ctx, name)
		if below, ok := dir.Subfolder(name); ok && deep && !listed {
			s.mu.Lock()
			v := s.visitLocked(below)
			due := !v.swept && !v.listed
			v.swept = v.swept || due
			if s.mu.Unlock(); due {
				s.sweep(below, v, false, true, "")
			}
		}
	})
}
