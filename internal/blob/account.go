package blob

import (
	"sync"

	"github.com/cachefilesd-go/cachefilesd-go/internal/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/ledger"
	"github.com/cachefilesd-go/cachefilesd-go/internal/root"
)

// An account is what the ledger has been told about one open blob.
type account struct {
	mu       sync.Mutex
	bytes    int64
	named    bool
	closed   bool
	unsynced ledger.Amount // still in flight, where statfs counts late
	deposit  ledger.Amount // in flight for the xattrs, name and record that a commit adds
}

func (a *account) entry() ledger.Change {
	if a.named {
		return ledger.Change{Named: ledger.Amount{Bytes: a.bytes, Files: 1}}
	}
	return ledger.Change{Unnamed: a.bytes}
}

// moveLocked enters the blob's new state, and other along with it.
func (a *account) moveLocked(r *root.Root, bytes int64, named bool, other ledger.Change) {
	before := a.entry()
	a.bytes, a.named = bytes, named
	after := a.entry()
	other.Named = other.Named.Plus(after.Named).Minus(before.Named)
	other.Unnamed += after.Unnamed - before.Unnamed
	r.Record(other)
}

// wrote settles a reservation with what the file has really come to occupy,
// and keeps deposit, a part of it, for the next commit.
func (a *account) wrote(r *root.Root, file *disk.File, reserved, deposit ledger.Amount) (err error) {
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
		grown := ledger.Amount{Bytes: min(max(bytes-a.bytes, 0), reserved.Bytes)}
		a.unsynced, reserved = a.unsynced.Plus(grown), reserved.Minus(grown)
	}
	a.moveLocked(r, bytes, a.named, ledger.Change{Landed: reserved})
	return err
}

// takeUnsynced hands the caller, who is about to sync, the duty to land it.
func (a *account) takeUnsynced() (taken ledger.Amount) {
	a.mu.Lock()
	defer a.mu.Unlock()
	taken, a.unsynced = a.unsynced, ledger.Amount{}
	return taken
}

// committed enters the result of a commit.
func (a *account) committed(r *root.Root, bytes int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.moveLocked(r, bytes, a.named, ledger.Change{Landed: a.deposit})
	a.deposit = ledger.Amount{}
}

// depositDue returns what to put down for committing size more bytes.
func (a *account) depositDue(r *root.Root, size int64) ledger.Amount {
	a.mu.Lock()
	defer a.mu.Unlock()
	due := ledger.Amount{Bytes: size / Granule * (runFixed + 8)}
	if a.deposit.Bytes == 0 {
		due.Bytes += 2 * r.BlockSize()
	}
	return due
}

// linked enters the gain of a name.
func (a *account) linked(r *root.Root) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.moveLocked(r, a.bytes, true, ledger.Change{})
}

// unlinked enters the loss of the name, and reports false if the account no
// longer stands for it.
func (a *account) unlinked(r *root.Root) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed || !a.named {
		return false
	}
	a.moveLocked(r, a.bytes, false, ledger.Change{})
	return true
}

func (a *account) isNamed() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.named
}

func (a *account) close(r *root.Root) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = true
	if !r.Healthy() {
		return // the slot stays filled, and brings on a recount
	}
	change := ledger.Change{Landed: a.unsynced.Plus(a.deposit)}
	if a.named {
		r.Released(a.bytes)
	} else {
		change.Unnamed = -a.bytes
	}
	r.Record(change)
}
