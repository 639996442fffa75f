// Package offline keeps a mount going while its source is away.
//
// A [Source] stands in front of the real one. While that answers, it passes each call on, and
// notes the answer in a catalog. In an outage it answers from there, and changes nothing. The data
// comes from the cache as ever, since the catalog has the attributes that it was stored under.
package offline

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/catalog"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// DefaultAfter is the default of Options.After.
const DefaultAfter = 5 * time.Second

// Options say how a mount goes offline.
type Options struct {
	// After is how long the source may be silent for.
	After   time.Duration
	Request catalog.Request
	// Away is why the source is away at the start, or nil.
	Away error
}

// A Source is a source.Source that outlasts its server.
type Source struct {
	live    source.Source
	info    source.Info
	watch   *watch
	catalog *catalog.Catalog
	// aclsDecide says that the kernel lets other users in by the ACLs that we give it.
	aclsDecide bool
	stop       context.CancelFunc
	work       tasks.Group

	// naming is held by a change of ours to the catalog's names, and shared by whoever notes an answer.
	naming sync.RWMutex
	mu     sync.Mutex      // guards the next; taken after naming
	open   map[*place]bool // of the Objects that are, on a source that can be changed
}

// New returns live as a Source whose catalog is in v. Close that, and then live.
func New(live source.Source, v *volume.Volume, opts Options, aclsDecide bool, log *slog.Logger) *Source {
	info := live.Info()
	w := &watch{probe: live.Probe, heard: live.Pulse(), oneLogin: info.Rights == source.OneLogin, after: opts.After, pause: serverPause, log: log}
	if info.Local != "" {
		w.pause = folderPause
	}
	s := &Source{
		live: live, info: info, watch: w.start(opts.Away), catalog: catalog.New(v, info),
		aclsDecide: aclsDecide, open: map[*place]bool{},
	}
	s.catalog.SetOrigin(opts.Request, info)
	var running context.Context
	running, s.stop = context.WithCancel(context.Background())
	s.work.Go(func() { s.watch.run(running) })
	s.work.Go(func() { s.catalog.Run(running.Done()) })
	return s
}

// Phase returns how the source stands.
func (s *Source) Phase() *Phase { return s.watch.phase.Load() }

// Sync makes the catalog durable.
func (s *Source) Sync() error { return s.catalog.Sync() }

// Evict forgets what is under path.
func (s *Source) Evict(path string) { s.catalog.Evict(path) }

// Close saves the catalog.
func (s *Source) Close() error {
	s.stop()
	return s.Sync()
}

// Info implements source.Source.
func (s *Source) Info() source.Info { return s.info }

// Probe implements source.Source.
func (s *Source) Probe(ctx context.Context) error { return s.live.Probe(ctx) }

// Pulse implements source.Source.
func (s *Source) Pulse() *source.Pulse { return s.live.Pulse() }

// Statfs implements source.Source.
func (s *Source) Statfs(ctx context.Context) (unix.Statfs_t, error) {
	return ask(ctx, s.watch, s.live.Statfs, nil)
}

// Top implements source.Source.
func (s *Source) Top(ctx context.Context) (source.Object, error) {
	top, err := s.reach(ctx, s.live.Top)
	if err != nil && !errors.Is(err, errOffline) {
		return nil, err
	}
	return s.newObject(top, s.newPlace(nil, "")), nil
}

// Recover implements source.Source.
func (s *Source) Recover(ctx context.Context, id source.ID) (source.Object, error) {
	o, err := s.reach(ctx, func(ctx context.Context) (source.Object, error) { return s.live.Recover(ctx, id) })
	if err != nil {
		return nil, err
	}
	return s.newObject(o, &place{lost: true}), nil
}

// reach is ask for an Object. Where that is only a path, it takes no request.
func (s *Source) reach(ctx context.Context, find func(context.Context) (source.Object, error)) (source.Object, error) {
	if s.info.Local == "" && s.Phase().State != Offline {
		return find(ctx)
	}
	return ask(ctx, s.watch, find, source.Release)
}

// A place is where an Object was found, or where we have moved it since. Source.naming guards it.
type place struct {
	path string
	lost bool // it has no path that we know
}

// newPlace returns the place at path under base, which is nil for the top. End it with leave.
func (s *Source) newPlace(base *place, path string) *place {
	s.naming.RLock()
	defer s.naming.RUnlock()
	p := &place{path: path}
	if base != nil {
		p.path, p.lost = source.Join(base.path, path), base.lost
	}
	if !s.info.Immutable {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.open[p] = true
	}
	return p
}

func (s *Source) leave(p *place) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.open, p)
}

// note calls fn with the path of name under p, if that has one.
func (s *Source) note(p *place, name string, fn func(path string)) {
	s.naming.RLock()
	defer s.naming.RUnlock()
	if !p.lost {
		fn(source.Join(p.path, name))
	}
}

// removed follows our removal of name under p.
func (s *Source) removed(p *place, name string) {
	s.naming.Lock()
	defer s.naming.Unlock()
	if !p.lost {
		s.removeLocked(source.Join(p.path, name))
	}
}

func (s *Source) removeLocked(path string) {
	s.catalog.Removed(path)
	s.eachOpen(func(p *place) { p.lost = p.lost || store.Under(p.path, path) })
}

func (s *Source) eachOpen(fn func(*place)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.open {
		fn(p)
	}
}

// renamed follows a rename of ours.
func (s *Source) renamed(fromDir *place, name string, toDir *place, toName string, exchange bool) {
	s.naming.Lock()
	defer s.naming.Unlock()
	from, to := source.Join(fromDir.path, name), source.Join(toDir.path, toName)
	if fromDir.lost || toDir.lost {
		if !fromDir.lost {
			s.removeLocked(from)
		} else if !toDir.lost {
			s.removeLocked(to)
			s.catalog.Made(to, 0)
		}
		return
	}
	s.catalog.Renamed(from, to, exchange)
	s.eachOpen(func(p *place) {
		switch {
		case store.Under(p.path, from):
			p.path = to + strings.TrimPrefix(p.path, from)
		case store.Under(p.path, to) && exchange:
			p.path = from + strings.TrimPrefix(p.path, to)
		case store.Under(p.path, to):
			p.lost = true
		}
	})
}
