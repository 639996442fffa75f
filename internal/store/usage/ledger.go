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
	"cmp"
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

// ErrCrowded means that all slots are taken.
var ErrCrowded = fmt.Errorf("%d other processes use it", MaxProcesses)

func slotLock(slot int) int64 { return int64(1 + slot) }

// A Ledger is one process's hold on the ledger file.
type Ledger struct {
	Clock
	file *disk.File

	mu        sync.Mutex // guards the rest; held across I/O
	self      process    // the truth about this process; the page has a copy
	unwritten Change     // what a failed write kept from the page
	lock      pageLock
	page      page
	raw, out  [pageSize]byte
}

// Join opens the ledger in the folder root and takes a slot.
func Join(root *disk.File, limits Limits, rank Rank) (*Ledger, error) {
	file, err := root.Open(layout.LedgerFile, unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return nil, err
	}
	l := &Ledger{file: file, lock: pageLock{file: file}, self: process{slot: -1, rank: rank, limits: limits}}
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
	return ErrCrowded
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
	if err := l.lock.take(); err != nil {
		return Totals{}, err
	}
	defer func() { err = errors.Join(err, l.lock.release()) }()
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
	p.recounts += int64(flag(l.lock.wasShared))
	l.follow(p.clock, p.scannedAt)
	l.putSelf(p)
	if err := fn(p); err != nil {
		return Totals{}, err
	}
	l.putSelf(p)
	p.lastAsked = cmp.Or(p.capOf(false), p.lastAsked)
	if p.encode(&l.out); l.out != l.raw { // the time alone is worth no write
		p.clock = l.Now()
		p.encode(&l.out)
		if err := l.file.Write(l.out[:], 0); err != nil {
			return Totals{}, writeError{err}
		}
	}
	l.unwritten, l.lock.wasShared = Change{}, false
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

// An Answer is what a request for space gets.
type Answer int

// The answers.
const (
	Granted Answer = iota
	Refused
	Wanted // refused for now: the keeper is to make room for it
)

// Reserve reserves want if decide grants that. No other process can reserve
// while decide runs.
func (l *Ledger) Reserve(want Amount, decide func(Totals) (Answer, error)) (answer Answer, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	before := l.self.reserved
	_, err = l.transact(func(p *page) (err error) {
		if answer, err = decide(p.totals()); answer == Granted {
			l.self.reserved = before.Plus(want)
		} else if answer == Wanted {
			p.wanted = p.wanted.AtLeast(want)
		}
		return err
	})
	if err != nil {
		l.self.reserved = before
		return Refused, err
	}
	return answer, nil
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

// SetOverrides changes the watermarks that outrank all others while this process is the keeper.
func (l *Ledger) SetOverrides(overrides Overrides) error {
	return l.setSelf(func() { l.self.overrides = overrides })
}

// BeginKeeping makes this process the keeper. culls tells writers whether it frees space for them.
func (l *Ledger) BeginKeeping(culls bool) error {
	_, err := l.update(func(p *page) error {
		l.self.keeper, p.keeperSlot, p.nothingToCull = culls, int64(l.self.slot+1), false
		return nil
	})
	return err
}

// StayKeeper mends the page after a process that was stopped has written back what it had read.
func (l *Ledger) StayKeeper() error {
	_, err := l.update(func(p *page) error {
		p.keeperSlot = int64(l.self.slot + 1)
		return nil
	})
	return err
}

// EndKeeping undoes BeginKeeping and SetOverrides.
func (l *Ledger) EndKeeping() error {
	return l.setSelf(func() { l.self.keeper, l.self.overrides = false, Overrides{} })
}

// BeginScan returns the totals for Recount. forVictims says that the scan will go by the objects' recency.
func (l *Ledger) BeginScan(forVictims bool) (Totals, error) {
	return l.update(func(p *page) error {
		if p.nothingToCull = false; forVictims {
			p.scannedAt = l.Now()
			l.follow(p.clock, p.scannedAt)
		}
		return l.dropDead(p)
	})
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
		added := p.added.Minus(before.Added)
		removed := before.Named.Plus(added).Minus(p.named).AtLeast(Amount{})
		low, high := found.Minus(removed).Minus(now.Reserved), found.Plus(added).Plus(now.Reserved)
		within := p.named.AtLeast(low).AtMost(high)
		p.inexact = low != high && (p.inexact || before.recounts > 0 || within != p.named)
		p.named, p.recounts = within, max(p.recounts-before.recounts, 0)
		return nil
	})
	return err
}

// Leave frees the slot, which tells the others that this process has recorded all that it did.
func (l *Ledger) Leave() error { return l.SetRank(0) }

// Close closes the ledger. Without Leave, the others take it for a crash.
func (l *Ledger) Close() { l.file.Close() }
