// Package evicts sees to it that a peer serves nothing which its cluster has evicted, whether or not it was told at the time.
//
// An evict is noted in etcd, then all withhold its paths, and then all evict them. A volume has a mark: the revision up to which
// it has had every evict. One that comes as it should moves the mark on. For any other, the notes in etcd are gone
// through from the mark on. That is done at the start of each session, and when an evict stays unfinished or one has been skipped.
package evicts

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// overdueAfter is how long the second message of an evict, or the evict before it, is waited for.
	overdueAfter = time.Minute
	// A catch-up that fails is tried again after a pause that doubles.
	firstPause, maxPause = time.Second, time.Minute
)

// Peers is what a Follower needs of a peer.Node.
type Peers interface {
	Withhold(evict int64, paths []string) (wait func() error)
	Release(evict int64)
	SetServing(bool)
}

// Config says what a Follower acts on.
type Config struct {
	Cluster string
	Peers   Peers
	Evict   func(ctx context.Context, paths []string) error
	// The volume keeps the mark. It is "" if it has none.
	LoadMark func() (string, error)
	SaveMark func(string) error
	Log      *slog.Logger
}

// Notes is cluster.Session.EvictedAfter.
type Notes func(ctx context.Context, revision int64) (paths map[string]int64, upTo int64, _ error)

// A Follower is safe for concurrent use. A nil one is for a member that is no peer, and does nothing.
type Follower struct {
	cfg      Config
	caughtUp chan struct{}

	mu     sync.Mutex
	loaded bool
	mark   int64
	recent map[int64]*evict // by their revisions
}

type evict struct {
	previous int64
	heardAt  time.Time
	running  int
	done     bool
}

// New returns a Follower whose peers get nothing until Follow has caught up.
func New(cfg Config) *Follower {
	return &Follower{cfg: cfg, caughtUp: make(chan struct{}), recent: map[int64]*evict{}}
}

// CaughtUp is closed once it first has.
func (f *Follower) CaughtUp() <-chan struct{} { return f.caughtUp }

func (f *Follower) hearLocked(id cluster.EvictID) *evict {
	if f.recent[id.Revision] == nil {
		f.recent[id.Revision] = &evict{previous: id.Previous, heardAt: time.Now()}
	}
	return f.recent[id.Revision]
}

// Withhold carries out the first message of an evict, which may come twice, and after the second.
func (f *Follower) Withhold(message cluster.Message) error {
	if f == nil || len(message.Withhold) == 0 {
		return nil
	}
	var paths []string
	for _, raw := range message.Withhold {
		paths = append(paths, string(raw))
	}
	wait := func() error { return nil }
	f.mu.Lock()
	if !f.hearLocked(message.EvictID).done {
		wait = f.cfg.Peers.Withhold(message.EvictID.Revision, paths)
	}
	f.mu.Unlock()
	return wait()
}

// Begin comes before the second is carried out.
func (f *Follower) Begin(id cluster.EvictID) (end func(evicted bool)) {
	if f == nil || id.Revision == 0 {
		return func(bool) {}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	e := f.hearLocked(id)
	e.running++
	return func(evicted bool) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if e.running--; evicted {
			e.done = true
			f.cfg.Peers.Release(id.Revision)
			f.advanceLocked(f.mark)
		}
	}
}

// advanceLocked moves the mark to from, and on over the evicts that are done and have none missing before them.
func (f *Follower) advanceLocked(from int64) {
	for _, revision := range slices.Sorted(maps.Keys(f.recent)) {
		if e := f.recent[revision]; e.done && e.previous <= from && revision > from {
			from = revision
		}
	}
	if f.loaded && from != f.mark {
		f.mark = from
		_ = f.cfg.SaveMark(fmt.Sprint(f.cfg.Cluster, " ", from)) // or else the next start evicts more
	}
}

// Follow has the peers served from when it has caught up until ctx ends, which is with a session.
func (f *Follower) Follow(ctx context.Context, notes Notes) {
	defer f.cfg.Peers.SetServing(false)
	for current, pause := false, time.Duration(0); !tasks.Wait(ctx.Done(), pause); {
		overdue := f.overdue()
		if current && len(overdue) == 0 {
			pause = overdueAfter / 4
			continue
		}
		if err := f.catchUp(ctx, notes, overdue); err == nil {
			current, pause = true, 0
			if f.cfg.Peers.SetServing(true); !tasks.Closed(f.caughtUp) {
				close(f.caughtUp)
			}
		} else if ctx.Err() == nil {
			if pause < maxPause {
				f.cfg.Log.Warn("cannot make up for the evicts that this peer may have missed", "cause", err)
			}
			pause = min(max(2*pause, firstPause), maxPause)
		}
	}
}

// overdue returns the evicts that take a catch-up, and forgets the old ones that do not.
func (f *Follower) overdue() (revisions []int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	blocked := slices.ContainsFunc(slices.Collect(maps.Values(f.recent)), func(e *evict) bool { return e.running > 0 })
	for revision, e := range f.recent {
		switch {
		case time.Since(e.heardAt) < overdueAfter:
		case e.done && revision <= f.mark:
			delete(f.recent, revision)
		case e.running == 0 && (!e.done || !blocked): // the one before may only be slow
			revisions = append(revisions, revision)
		}
	}
	return revisions
}

func (f *Follower) catchUp(ctx context.Context, notes Notes, overdue []int64) error {
	mark, err := f.loadMark()
	if err != nil {
		return err
	}
	noted, upTo, err := notes(ctx, mark)
	if err != nil {
		return err
	}
	f.mu.Lock()
	maps.DeleteFunc(noted, func(path string, revision int64) bool {
		return !source.ValidPath(path) || f.recent[revision] != nil && f.recent[revision].done
	})
	if f.mu.Unlock(); len(noted) > 0 {
		f.cfg.Log.Info("evicting what the cluster has evicted without this member", "paths", len(noted))
		if err := f.cfg.Evict(ctx, slices.Collect(maps.Keys(noted))); err != nil {
			return err
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, revision := range overdue {
		f.cfg.Peers.Release(revision)
		delete(f.recent, revision)
	}
	if upTo < mark { // etcd counts anew
		maps.DeleteFunc(f.recent, func(revision int64, e *evict) bool { return e.done && revision > upTo })
		f.mark = 0
	}
	f.advanceLocked(max(upTo, f.mark))
	return nil
}

// loadMark gives 0 for a volume that has not been a peer's in this cluster, and so may have missed any evict.
func (f *Follower) loadMark() (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.loaded {
		text, err := f.cfg.LoadMark()
		if err != nil {
			return 0, err
		}
		if number, ours := strings.CutPrefix(text, f.cfg.Cluster+" "); ours {
			f.mark, _ = strconv.ParseInt(number, 10, 64) // a damaged one is none
		}
		f.loaded = true
	}
	return f.mark, nil
}
