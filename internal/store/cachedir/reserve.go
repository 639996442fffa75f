package cachedir

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// fullness remembers that waiting for space was in vain, so that only the
// first write of many pays for it.
type fullness struct {
	waitInVain atomic.Bool
	unculled   atomic.Bool  // at the last reservation, there was a cap and no keeper
	lastWake   atomic.Int64 // Unix nanoseconds
}

const (
	// CullPatience is how long a background write waits for the keeper.
	CullPatience = 2 * time.Second
	// newFilePatience is what a new file waits even so: the file that filled
	// the cache may be closing this moment.
	newFilePatience = 100 * time.Millisecond
	spacePoll       = 2 * time.Millisecond
	wakeInterval    = 10 * time.Millisecond
)

// Reserve reserves want, to be settled by Record. If that would pass a
// stop limit it waits up to patience for culling, then returns ErrNoSpace.
func (r *Root) Reserve(want usage.Amount, patience time.Duration) error {
	return r.ReserveIf(want, patience, func(int64) bool { return true })
}

// ReserveIf is Reserve, but takes only room that no other object has to make, unless
// mayDisplace says otherwise. That is given the cache's capacity, and must not block.
func (r *Root) ReserveIf(want usage.Amount, patience time.Duration, mayDisplace func(capacity int64) bool) error {
	start := time.Now()
	for pause := spacePoll; ; pause = min(2*pause, 10*spacePoll) {
		var after Space
		answer, err := r.Ledger.Reserve(want, func(t usage.Totals) (_ usage.Answer, err error) {
			after.Totals = t
			after.Reserved = t.Reserved.Plus(want)
			switch after.Filesystem, err = Measure(r.Cache); {
			case err != nil, after.Excess() != usage.Amount{} && !mayDisplace(after.Capacity()):
				return usage.Refused, err
			case after.Stopped():
				return usage.Wanted, nil
			default:
				return usage.Granted, nil
			}
		})
		if err != nil {
			return err
		}
		r.full.unculled.Store(after.Limits.MaxSize > 0 && !after.HasKeeper)
		if answer == usage.Refused {
			return ErrNoSpace
		} else if after.NeedsCulling() {
			r.makeRoom()
		}
		if answer == usage.Granted {
			r.full.waitInVain.Store(false)
			return nil
		}
		waited := time.Since(start)
		if !after.HasKeeper || r.full.waitInVain.Load() && (want.Files == 0 || waited > newFilePatience) {
			return ErrNoSpace
		}
		// A keeper with nothing to cull may yet get what makeRoom has just let go of.
		if waited > patience || after.NothingToCull && waited > patience/2 {
			r.full.waitInVain.Store(true)
			return ErrNoSpace
		}
		if tasks.Wait(r.ended, pause) {
			return ErrOutOfService
		}
	}
}

// WarnIfUnculled calls Config.Unculled if the last reservation met a cap and no keeper.
func (r *Root) WarnIfUnculled() {
	if r.Unculled != nil && r.full.unculled.Load() {
		r.Unculled()
	}
}

// makeRoom hands the keeper all that this process can spare, and wakes it.
func (r *Root) makeRoom() {
	if r.Shed() {
		r.full.waitInVain.Store(false)
	}
	now, last := time.Now().UnixNano(), r.full.lastWake.Load()
	if (now < last || now-last > int64(wakeInterval)) && r.full.lastWake.CompareAndSwap(last, now) {
		r.Wake()
	}
}

// Record enters a change in the ledger. A failure is dealt with here.
func (r *Root) Record(c usage.Change) {
	if c == (usage.Change{}) {
		return
	}
	totals, err := r.Ledger.Record(c)
	if r.Check(err) == nil && totals.NothingToCull && c.Released != (usage.Amount{}) {
		r.Wake()
	}
}

// CountGrowth enters, at end, by how much a folder itself has grown, for its names and xattrs. Calls for one must not overlap.
// Until then a block is reserved, whatever the limits. Or else a scan could see the growth, take its count for exact, and so have it counted twice.
func (r *Root) CountGrowth(folder *disk.File) (end func()) {
	change := usage.Change{Settled: usage.Amount{Bytes: r.BlockSize()}}
	r.Record(usage.Change{Settled: usage.Amount{}.Minus(change.Settled)})
	before, err := folder.Stat()
	return func() {
		if now, nowErr := folder.Stat(); err == nil && nowErr == nil { // if not, the next scan mends the count
			change.Named.Bytes = now.Allocated - before.Allocated
		}
		r.Record(change)
	}
}

// Wake asks the keeper, in whichever process, to look at the space.
func (r *Root) Wake() {
	_ = r.wake.Control(func(fd int) error { // a full FIFO has woken it already
		_, err := unix.Write(fd, []byte{0})
		return err
	})
}
