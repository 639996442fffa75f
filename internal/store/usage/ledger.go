// Package usage keeps the space accounts and limits that the processes on one
// cache root share.
//
// The ledger is one small file, changed under a lock on its first byte. Each
// member also locks its own slot for as long as it lives, so a filled slot with
// no lock marks a crash and calls for a recount. The file is read and written,
// not mapped: a mapping turns a disk error into SIGBUS.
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

// A Ledger is one membership.
type Ledger struct {
	file *disk.File

	mu       sync.Mutex // guards the rest; held across I/O
	self     member     // the truth about this member; the page has a copy
	owed     Change     // what a failed write kept from the page
	page     page
	raw, out [pageSize]byte
}

// Join opens the ledger in the folder root and takes a slot.
func Join(root *disk.File, limits Limits, rank Rank) (*Ledger, error) {
	file, err := root.Open(layout.LedgerFile, unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return nil, err
	}
	l := &Ledger{file: file, self: member{slot: -1, rank: rank, limits: limits}}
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
func Peek(root *disk.File) (Tally, error) {
	l := &Ledger{self: member{slot: -1}}
	var err error
	if l.file, err = root.Open(layout.LedgerFile, unix.O_RDONLY); err == nil {
		defer l.Close()
		err = l.file.Read(l.raw[:], 0)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return Tally{}, err
	}
	l.page.decode(&l.raw)
	err = l.sweep(&l.page)
	return l.page.tally(), err
}

func (l *Ledger) takeSlot(p *page) error {
	if err := l.sweep(p); err != nil {
		return err
	}
	for slot := range MaxMembers {
		got, err := l.file.TryLockByte(slotLock(slot))
		if got {
			l.self.slot = slot
		}
		if got || err != nil {
			return err
		}
	}
	return fmt.Errorf("more than %d processes use it; give some of them another cache dir", MaxMembers)
}

// sweep strikes out the members that have died.
func (l *Ledger) sweep(p *page) (err error) {
	p.members = slices.DeleteFunc(p.members, func(m member) bool {
		if m.slot == l.self.slot || err != nil {
			return false
		}
		var alive bool
		if alive, err = l.file.ByteLocked(slotLock(m.slot)); alive || err != nil {
			return false
		}
		p.doubts++
		p.starved = false // its locks are gone
		return true
	})
	return err
}

func (l *Ledger) update(fn func(*page) error) (Tally, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.updateLocked(fn)
}

// updateLocked is transact for all but a reservation. A full copy-on-write
// filesystem refuses even an overwrite, and culling must go on there.
func (l *Ledger) updateLocked(fn func(*page) error) (Tally, error) {
	tally, err := l.transact(fn)
	if _, ok := errors.AsType[unwritten](err); ok && disk.IsFull(err) {
		return l.page.tally(), nil
	}
	return tally, err
}

// An unwritten is the error of a transaction that failed only to write the page.
type unwritten struct{ error }

func (e unwritten) Unwrap() error { return e.error }

// transact runs fn on the page under the lock, and writes back what changed.
func (l *Ledger) transact(fn func(*page) error) (_ Tally, err error) {
	if err := l.file.LockByte(pageLock); err != nil {
		return Tally{}, err
	}
	defer func() { err = errors.Join(err, l.file.UnlockByte(pageLock)) }()
	if err := l.file.Read(l.raw[:], 0); errors.Is(err, io.ErrUnexpectedEOF) {
		clear(l.raw[:])
	} else if err != nil {
		return Tally{}, err
	}
	p := &l.page
	p.decode(&l.raw)
	p.named = p.named.Plus(l.owed.Named).AtLeast(Amount{})
	p.added = p.added.Plus(l.owed.Named.AtLeast(Amount{}))
	p.released = p.released.Plus(l.owed.Released)
	l.enter(p)
	if err := fn(p); err != nil {
		return Tally{}, err
	}
	l.enter(p)
	if p.encode(&l.out); l.out != l.raw {
		if err := l.file.Write(l.out[:], 0); err != nil {
			return Tally{}, unwritten{err}
		}
	}
	l.owed = Change{}
	return p.tally(), nil
}

// enter brings this member's copy in the page up to date.
func (l *Ledger) enter(p *page) {
	p.members = slices.DeleteFunc(p.members, func(m member) bool { return m.slot == l.self.slot })
	if l.self.slot >= 0 && l.self.rank != 0 {
		p.members = append(p.members, l.self)
	}
}

// A Change is what happened on disk.
type Change struct {
	Named    Amount
	Unnamed  int64
	Landed   Amount // was in flight, and is written or given up
	Released Amount
}

// Record enters a change. If that fails, the next call makes up for it.
func (l *Ledger) Record(c Change) (Tally, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.self.unnamed += c.Unnamed
	l.self.inFlight = l.self.inFlight.Minus(c.Landed)
	l.owed.Named = l.owed.Named.Plus(c.Named)
	l.owed.Released = l.owed.Released.Plus(c.Released)
	return l.updateLocked(func(*page) error { return nil })
}

// Reserve puts want in flight if fits says so. No other member can reserve
// while fits runs.
func (l *Ledger) Reserve(want Amount, fits func(Tally) (bool, error)) (ok bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	before := l.self.inFlight
	_, err = l.transact(func(p *page) (err error) {
		if ok, err = fits(p.tally()); ok {
			l.self.inFlight = before.Plus(want)
		} else {
			p.wanted = p.wanted.AtLeast(want)
		}
		return err
	})
	if err != nil {
		l.self.inFlight = before
		return false, err
	}
	return ok, nil
}

// Tally strikes out dead members and returns the accounts.
func (l *Ledger) Tally() (Tally, error) { return l.update(l.sweep) }

// SetLimits changes this member's limits.
func (l *Ledger) SetLimits(limits Limits) error {
	return l.setSelf(func() { l.self.limits = limits })
}

// SetRank changes the rank of this member's limits.
func (l *Ledger) SetRank(rank Rank) error {
	return l.setSelf(func() { l.self.rank = rank })
}

// SetCulling tells writers whether this member frees space for them.
func (l *Ledger) SetCulling(culls bool) error {
	return l.setSelf(func() { l.self.culls = culls })
}

// Own returns this member's limits and their rank.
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

// SetStarved tells writers whether waiting for the keeper is pointless.
func (l *Ledger) SetStarved(starved bool) error {
	_, err := l.update(func(p *page) error {
		p.starved = starved
		return nil
	})
	return err
}

// Satisfied notes that there is room for what was wanted.
func (l *Ledger) Satisfied() error {
	_, err := l.update(func(p *page) error {
		p.wanted, p.starved = Amount{}, false
		return nil
	})
	return err
}

// Doubt calls for a recount.
func (l *Ledger) Doubt() error {
	_, err := l.update(func(p *page) error {
		p.doubts++
		return nil
	})
	return err
}

// Recount corrects the accounts with what a scan found; before is the tally
// from when the scan began. The scan may or may not have seen each change made
// since, so it gives a range, and the count moves only as far as into that
// range. After a scan that nothing disturbed, the count is exact.
func (l *Ledger) Recount(before Tally, found Amount) error {
	_, err := l.update(func(p *page) error {
		now := p.tally()
		added := p.added.Minus(before.added)
		removed := before.Named.Plus(added).Minus(p.named).AtLeast(Amount{})
		low, high := found.Minus(removed).Minus(now.InFlight), found.Plus(added).Plus(now.InFlight)
		if low == high {
			p.doubts = max(p.doubts-before.doubts, 0)
		}
		p.named = p.named.AtLeast(low).AtMost(high)
		return nil
	})
	return err
}

// Leave frees the slot, and so vouches for this member's entries.
func (l *Ledger) Leave() error { return l.SetRank(0) }

// Close ends the membership. Without Leave, the others take it for a crash.
func (l *Ledger) Close() { l.file.Close() }
