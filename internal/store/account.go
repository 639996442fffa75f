package store

import (
	"sync"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// An account is what the ledger has been told about one open blob.
type account struct {
	mu       sync.Mutex
	bytes    int64
	named    bool
	closed   bool
	unsynced usage.Amount // still in flight, where statfs counts late
	deposit  usage.Amount // in flight for the xattrs, name and record that a commit adds
}

func (a *account) entry() usage.Change {
	if a.named {
		return usage.Change{Named: usage.Amount{Bytes: a.bytes, Files: 1}}
	}
	return usage.Change{Unnamed: a.bytes}
}

// moveLocked enters the blob's new state, and other along with it.
func (a *account) moveLocked(r *cachedir.Root, bytes int64, named bool, other usage.Change) {
	before := a.entry()
	a.bytes, a.named = bytes, named
	after := a.entry()
	other.Named = other.Named.Plus(after.Named).Minus(before.Named)
	other.Unnamed += after.Unnamed - before.Unnamed
	r.Record(other)
}

// wrote settles a reservation with what the file has really come to occupy,
// and keeps deposit, a part of it, for the next commit.
func (a *account) wrote(r *cachedir.Root, file *disk.File, reserved, deposit usage.Amount) (err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	bytes := a.bytes
	if file != nil {
		var info disk.Info
		if info, err = file.Stat(); err == nil {
			bytes = info.Allocated
		}
		a.deposit, reserved = a.deposit.Plus(deposit), reserved.Minus(deposit)
	}
	if r.CountsLate() {
		grown := usage.Amount{Bytes: min(max(bytes-a.bytes, 0), reserved.Bytes)}
		a.unsynced, reserved = a.unsynced.Plus(grown), reserved.Minus(grown)
	}
	a.moveLocked(r, bytes, a.named, usage.Change{Landed: reserved})
	return err
}

// takeUnsynced hands the caller, who is about to sync, the duty to land it.
func (a *account) takeUnsynced() (taken usage.Amount) {
	a.mu.Lock()
	defer a.mu.Unlock()
	taken, a.unsynced = a.unsynced, usage.Amount{}
	return taken
}

// committed enters the result of a commit.
func (a *account) committed(r *cachedir.Root, bytes int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.moveLocked(r, bytes, a.named, usage.Change{Landed: a.deposit})
	a.deposit = usage.Amount{}
}

// depositDue returns what to put down for committing size more bytes.
func (a *account) depositDue(r *cachedir.Root, size int64) usage.Amount {
	a.mu.Lock()
	defer a.mu.Unlock()
	due := usage.Amount{Bytes: size / Granule * (runFixed + 8)}
	if a.deposit.Bytes == 0 {
		due.Bytes += 2 * r.BlockSize()
	}
	return due
}

// linked enters the gain of a name.
func (a *account) linked(r *cachedir.Root) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.moveLocked(r, a.bytes, true, usage.Change{})
}

// unlinked enters the loss of the name, and reports false if the account no
// longer stands for it.
func (a *account) unlinked(r *cachedir.Root) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed || !a.named {
		return false
	}
	a.moveLocked(r, a.bytes, false, usage.Change{})
	return true
}

func (a *account) isNamed() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.named
}

func (a *account) close(r *cachedir.Root) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = true
	if !r.Healthy() {
		return // the slot stays filled, and brings on a recount
	}
	change := usage.Change{Landed: a.unsynced.Plus(a.deposit)}
	if a.named {
		r.Released(a.bytes)
	} else {
		change.Unnamed = -a.bytes
	}
	r.Record(change)
}
