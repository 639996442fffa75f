package culling

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// A userBackend is one of our roots, as its culler sees it.
type userBackend struct {
	root    *cachedir.Root
	changed func() // called when the state line has news
	pins    pinLists
	history historyFile

	culling atomic.Bool // changed under mu

	mu       sync.Mutex   // guards the rest; held across I/O
	released usage.Amount // at the last look
	reported usage.Amount // at the last read of the state line
	quiet    quiet
}

// A quiet is a stretch in which the count of the cache has not changed. A count that was taken
// beside changes is taken again after one, and after a longer one each time that it fails.
type quiet struct {
	named, added usage.Amount
	since        time.Time
	tries        int
}

func (q *quiet) allowsRecount(t usage.Totals) bool {
	if !t.Inexact {
		*q = quiet{}
	} else if q.since.IsZero() || t.Named != q.named || t.Added != q.added {
		*q = quiet{t.Named, t.Added, time.Now(), q.tries}
	}
	return t.Inexact && time.Since(q.since) > time.Second<<min(q.tries, 16)
}

func newUserBackend(r *cachedir.Root, changed func()) (*userBackend, error) {
	totals, err := r.Ledger.Totals()
	return &userBackend{root: r, changed: changed, history: historyFile{root: r}, released: totals.Released, reported: totals.Released}, err
}

// lookLocked measures the space, and applies the hysteresis.
func (b *userBackend) lookLocked() (cachedir.Space, error) {
	if err := b.root.CheckPresent(); err != nil {
		return cachedir.Space{}, err
	}
	space, err := b.root.Space()
	if err != nil {
		return space, err
	}
	was, released := b.culling.Load(), b.released
	culling := space.NeedsCulling() || was && space.Excess() != usage.Amount{}
	b.culling.Store(culling)
	b.released = space.Released
	if culling != was || b.released != released {
		b.changed()
	}
	if !culling && (space.NothingToCull || space.Wanted != usage.Amount{}) {
		err = b.root.Ledger.ClearWanted()
	}
	return space, err
}

func (b *userBackend) need() (need, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	space, err := b.lookLocked()
	if err != nil {
		return need{}, err
	}
	return need{
		culling: b.culling.Load(), slack: space.Excess().Minus(space.Overflow()), excess: space.Excess(), lags: space.Lagging(),
		released: space.Released, nothingToCull: space.NothingToCull, recount: b.quiet.allowsRecount(space.Totals) || space.NeedsRecount(),
		overCap: space.OverCap(), ours: true, adaptive: space.Limits.Policy != usage.LRU, used: space.Used(), capacity: space.Capacity(), now: b.root.Ledger.Now(),
		unnamed: space.Reserved.Plus(usage.Amount{Bytes: space.Unnamed}), added: space.Added,
	}, nil
}

// endRound stops the culling short of the run limits, unless a cull limit is passed.
func (b *userBackend) endRound() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.culling.Store(false)
	b.changed()
	_, err := b.lookLocked()
	return err
}

// state returns the state line. With consume, the released counts start over.
func (b *userBackend) state(consume bool) (devctl.State, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	space, err := b.lookLocked()
	if err != nil {
		return devctl.State{}, err
	}
	released := space.Released.Minus(b.reported).AtLeast(usage.Amount{})
	if consume {
		b.reported = space.Released
	}
	files, blocks := space.Limits.Files, space.Limits.Blocks
	return devctl.State{
		Culling: b.culling.Load(),
		FRun:    uint64(space.Files.Mark(files.Run)), BRun: uint64(space.Blocks.Mark(blocks.Run)),
		FCull: uint64(space.Files.Mark(files.Cull)), BCull: uint64(space.Blocks.Mark(blocks.Cull)),
		FStop: uint64(space.Files.Mark(files.Stop)), BStop: uint64(space.Blocks.Mark(blocks.Stop)),
		FReleased: uint64(released.Files), BReleased: uint64(released.Bytes / space.BlockSize),
	}, nil
}

func (b *userBackend) cull(dir *disk.File, path, name string) error {
	return b.cullIn(dir, path, name, true)
}

func (b *userBackend) isAttached(dir *disk.File, name string) bool { return isAttached(dir, name) }

func (b *userBackend) beginCount(forVictims bool) (func(usage.Amount) error, error) {
	if !forVictims {
		b.mu.Lock()
		b.quiet = quiet{tries: b.quiet.tries + 1}
		b.mu.Unlock()
	}
	before, err := b.root.Ledger.BeginScan(forVictims)
	return func(found usage.Amount) error { return b.root.Ledger.Recount(before, found) }, err
}

func (b *userBackend) reaped(freed usage.Amount) {
	b.root.Record(usage.Change{Named: usage.Amount{}.Minus(freed)})
	_ = b.root.Check(b.root.Ledger.RequestRecount()) // a recount may have left the grave out already
}

func (b *userBackend) setNothingToCull() error {
	defer b.root.Wake() // for what was released during the scan, when nobody knew to tell us
	return b.root.Ledger.SetNothingToCull(true)
}
