package store

import (
	"sync"
	"sync/atomic"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// An account is what the ledger has been told about one open blob.
type account struct {
	mu        sync.Mutex
	bytes     atomic.Int64 // written under mu, which a stalled disk can hold
	named     bool
	closed    bool
	unsynced  usage.Amount // still reserved, where statfs counts late
	forCommit usage.Amount // reserved for the xattrs, name and record that a commit adds
}

func (a *account) entry() usage.Change {
	if a.named {
		return usage.Change{Named: usage.Amount{Bytes: a.bytes.Load(), Files: 1}}
	}
	return usage.Change{Unnamed: a.bytes.Load()}
}

// moveLocked tells the ledger the blob's new state, and other along with it.
func (a *account) moveLocked(r *cachedir.Root, bytes int64, named bool, other usage.Change) {
	before := a.entry()
	a.bytes.Store(bytes)
	a.named = named
	after := a.entry()
	other.Named = other.Named.Plus(after.Named).Minus(before.Named)
	other.Unnamed += after.Unnamed - before.Unnamed
	r.Record(other)
}

// wrote settles a reservation with what the file has really come to occupy,
// and keeps forCommit, a part of it, for the next commit.
func (a *account) wrote(r *cachedir.Root, file *disk.File, reserved, forCommit usage.Amount) (err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	bytes := a.bytes.Load()
	if file != nil {
		var info disk.Info
		if info, err = file.Stat(); err == nil {
			bytes = info.Allocated
		}
		a.forCommit, reserved = a.forCommit.Plus(forCommit), reserved.Minus(forCommit)
	}
	if r.CountsLate() {
		grown := usage.Amount{Bytes: min(max(bytes-a.bytes.Load(), 0), reserved.Bytes)}
		a.unsynced, reserved = a.unsynced.Plus(grown), reserved.Minus(grown)
	}
	a.moveLocked(r, bytes, a.named, usage.Change{Settled: reserved})
	return err
}

// takeUnsynced returns the reservation that only a sync can settle. The caller is
// about to sync, and must settle it afterwards.
func (a *account) takeUnsynced() (taken usage.Amount) {
	a.mu.Lock()
	defer a.mu.Unlock()
	taken, a.unsynced = a.unsynced, usage.Amount{}
	return taken
}

// committed tells the ledger the result of a commit.
func (a *account) committed(r *cachedir.Root, bytes int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.moveLocked(r, bytes, a.named, usage.Change{Settled: a.forCommit})
	a.forCommit = usage.Amount{}
}

// commitCost returns what to reserve for committing size more bytes.
func (a *account) commitCost(r *cachedir.Root, size int64) usage.Amount {
	a.mu.Lock()
	defer a.mu.Unlock()
	due := usage.Amount{Bytes: size / Granule * (runFixed + 8)}
	if a.forCommit.Bytes == 0 {
		due.Bytes += 2 * r.BlockSize()
	}
	return due
}

// linked tells the ledger that the file has got its name.
func (a *account) linked(r *cachedir.Root) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.moveLocked(r, a.bytes.Load(), true, usage.Change{})
}

// unlinked tells the ledger that the file has lost its name. It reports false,
// and does nothing, if the blob had no name or is closed.
func (a *account) unlinked(r *cachedir.Root) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed || !a.named {
		return false
	}
	a.moveLocked(r, a.bytes.Load(), false, usage.Change{})
	return true
}

func (a *account) isNamed() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.named
}

func (a *account) close(r *cachedir.Root, pinned bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = true
	if !r.Healthy() {
		return // our slot in the ledger stays set, which tells the keeper to recount the usage
	}
	change := usage.Change{Settled: a.unsynced.Plus(a.forCommit)}
	if !a.named {
		change.Unnamed = -a.bytes.Load()
	} else if !pinned {
		r.Released(a.bytes.Load())
	}
	r.Record(change)
}
