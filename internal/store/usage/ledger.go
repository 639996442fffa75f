// Package usage keeps the space accounts and limits that the processes on one
// cache root share.
//
// The ledger is one small file, changed under a lock on its first byte. Each
// process has a slot in it, and locks that for as long as it lives. A process
// that dies leaves its slot set but unlocked, which tells the keeper to recount
// the usage. The file is read and written, not mapped: a mapping turns a disk
// error into SIGBUS.
package usage

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

const pageLock = 0

func slotLock(slot int) int64 { return int64(1 + slot) }

// A Ledger is one process's hold on the ledger file.
type Ledger struct {
	file *disk.File

	mu        sync.Mutex // guards the rest; held across I/O
	self      process    // the truth about this process; the page has a copy
	unwritten Change     // what a failed write kept from the page
	page      page
	raw, out  [pageSize]byte
}

// Join opens the ledger in the folder root and takes a slot.
func Join(root *disk.File, limits Limits, rank Rank) (*Ledger, error) {
	file, err := root.Open(layout.LedgerFile, unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return nil, err
	}
	l := &Ledger{file: file, self: process{slot: -1, rank: rank, limits: limits}}
	if _, err = l.update(l.takeSlot); err == nil {
		if err = file.SyncData(); disk.IsFull(err) { // the sync is so that a power cut leaves the slot filled
			err = nil
		}
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	return l, nil
}

// Peek returns the accounts of the ledger in the folder root, without joining.
// It takes no lock, so a figure may be off by a change in progress.
func Peek(root *disk.File) (Totals, error) {
	l := &Ledger{self: process{slot: -1}}
	var err error
	if l.file, err = root.Open(layout.LedgerFile, unix.O_RDONLY); err == nil {
		defer l.Close()
		err = l.file.Read(l.raw[:], 0)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return Totals{}, err
	}
	l.page.decode(&l.raw)
	err = l.dropDead(&l.page)
	return l.page.totals(), err
}

func (l *Ledger) takeSlot(p *page) error {
	if err := l.dropDead(p); err != nil {
		return err
	}
	for slot := range MaxProcesses {
		got, err := l.file.TryLockByte(slotLock(slot))
		if got {
			l.self.slot = slot
		}
		if got || err != nil {
			return err
		}
	}
	return fmt.Errorf("more than %d processes use it; give some of them another cache dir", MaxProcesses)
}

// dropDead forgets the processes that have died.
func (l *Ledger) dropDead(p *page) (err error) {
	p.processes = slices.DeleteFunc(p.processes, func(m process) bool {
		if m.slot == l.self.slot || err != nil {
			return false
		}
		var alive bool
		if alive, err = l.file.ByteLocked(slotLock(m.slot)); alive || err != nil {
			return false
		}
		p.recounts++
		p.nothingToCull = false // its locks are gone
		return true
	})
	return err
}

func (l *Ledger) update(fn func(*page) error) (Totals, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.updateLocked(fn)
}

// updateLocked is transact for all but a reservation. A full copy-on-write
// filesystem refuses even an overwrite, and culling must go on there.
func (l *Ledger) updateLocked(fn func(*page) error) (Totals, error) {
	totals, err := l.transact(fn)
	if _, ok := errors.AsType[writeError](err); ok && disk.IsFull(err) {
		return l.page.totals(), nil
	}
	return totals, err
}

// A writeError is the error of a transaction that failed only to write the page.
type writeError struct{ error }

func (e writeError) Unwrap() error { return e.error }

// transact runs fn on the page under the lock, and writes back what changed.
func (l *Ledger) transact(fn func(*page) error) (_ Totals, err error) {
	if err := l.file.LockByte(pageLock); err != nil {
		return Totals{}, err
	}
	defer func() { err = errors.Join(err, l.file.UnlockByte(pageLock)) }()
	if err := l.file.Read(l.raw[:], 0); errors.Is(err, io.ErrUnexpectedEOF) {
		clear(l.raw[:])
	} else if err != nil {
		return Totals{}, err
	}
	p := &l.page
	p.decode(&l.raw)
	p.named = p.named.Plus(l.unwritten.Named).AtLeast(Amount{})
	p.added = p.added.Plus(l.unwritten.Named.AtLeast(Amount{}))
	p.released = p.released.Plus(l.unwritten.Released)
	l.putSelf(p)
	if err := fn(p); err != nil {
		return Totals{}, err
	}
	l.putSelf(p)
	if p.encode(&l.out); l.out != l.raw {
		if err := l.file.Write(l.out[:], 0); err != nil {
			return Totals{}, writeError{err}
		}
	}
	l.unwritten = Change{}
	return p.totals(), nil
}

// putSelf brings this process's copy in the page up to date.
func (l *Ledger) putSelf(p *page) {
	p.processes = slices.DeleteFunc(p.processes, func(m process) bool { return m.slot == l.self.slot })
	if l.self.slot >= 0 && l.self.rank != 0 {
		p.processes = append(p.processes, l.self)
	}
}

// A Change is what happened on disk.
type Change struct {
	Named    Amount
	Unnamed  int64
	Settled  Amount // was reserved, and is written or given up
	Released Amount
}

// Record enters a change. If that fails, the next call makes up for it.
func (l *Ledger) Record(c Change) (Totals, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.self.unnamed += c.Unnamed
	l.self.reserved = l.self.reserved.Minus(c.Settled)
	l.unwritten.Named = l.unwritten.Named.Plus(c.Named)
	l.unwritten.Released = l.unwritten.Released.Plus(c.Released)
	return l.updateLocked(func(*page) error { return nil })
}

// Reserve reserves want if fits says so. No other process can reserve
// while fits runs.
func (l *Ledger) Reserve(want Amount, fits func(Totals) (bool, error)) (ok bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	before := l.self.reserved
	_, err = l.transact(func(p *page) (err error) {
		if ok, err = fits(p.totals()); ok {
			l.self.reserved = before.Plus(want)
		} else {
			p.wanted = p.wanted.AtLeast(want)
		}
		return err
	})
	if err != nil {
		l.self.reserved = before
		return false, err
	}
	return ok, nil
}

// Totals forgets dead processes and returns the accounts.
func (l *Ledger) Totals() (Totals, error) { return l.update(l.dropDead) }

// SetLimits changes this process's limits.
func (l *Ledger) SetLimits(limits Limits) error {
	return l.setSelf(func() { l.self.limits = limits })
}

// SetRank changes the rank of this process's limits.
func (l *Ledger) SetRank(rank Rank) error {
	return l.setSelf(func() { l.self.rank = rank })
}

// SetKeeper tells writers whether this process frees space for them.
func (l *Ledger) SetKeeper(keeper bool) error {
	return l.setSelf(func() { l.self.keeper = keeper })
}

// Own returns this process's limits and their rank.
func (l *Ledger) Own() (Limits, Rank) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.self.limits, l.self.rank
}

func (l *Ledger) setSelf(set func()) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	set()
	_, err := l.updateLocked(func(*page) error { return nil })
	return err
}

// SetNothingToCull tells writers whether waiting for the keeper is pointless.
func (l *Ledger) SetNothingToCull(nothing bool) error {
	_, err := l.update(func(p *page) error {
		p.nothingToCull = nothing
		return nil
	})
	return err
}

// ClearWanted notes that there is room for what was wanted.
func (l *Ledger) ClearWanted() error {
	_, err := l.update(func(p *page) error {
		p.wanted, p.nothingToCull = Amount{}, false
		return nil
	})
	return err
}

// RequestRecount has the keeper scan the cache, because the accounts may be wrong.
func (l *Ledger) RequestRecount() error {
	_, err := l.update(func(p *page) error {
		p.recounts++
		return nil
	})
	return err
}

// Recount corrects the accounts with what a scan found; before are the totals
// from when the scan began. The scan may or may not have seen each change made
// since, so it gives a range, and the count moves only as far as into that
// range. After a scan that nothing disturbed, the count is exact.
func (l *Ledger) Recount(before Totals, found Amount) error {
	_, err := l.update(func(p *page) error {
		now := p.totals()
		added := p.added.Minus(before.added)
		removed := before.Named.Plus(added).Minus(p.named).AtLeast(Amount{})
		low, high := found.Minus(removed).Minus(now.Reserved), found.Plus(added).Plus(now.Reserved)
		within := p.named.AtLeast(low).AtMost(high)
		if low == high {
			p.recounts = max(p.recounts-before.recounts, 0)
		} else if within != p.named { // it was wrong, and may still be
			p.recounts++
		}
		p.named = within
		return nil
	})
	return err
}

// Leave frees the slot, which tells the others that this process has recorded all that it did.
func (l *Ledger) Leave() error { return l.SetRank(0) }

// Close closes the ledger. Without Leave, the others take it for a crash.
func (l *Ledger) Close() { l.file.Close() }
