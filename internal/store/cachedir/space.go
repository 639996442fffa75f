package cachedir

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// ErrNoSpace means that the limits allow nothing more to be stored.
var ErrNoSpace = errors.New("cache is full")

// The cap is the stop line. Culling starts at CapCull percent of it, and goes
// on down to CapRun.
const (
	CapCull = 95
	CapRun  = 90
)

// A Gauge is one resource of the filesystem. A Total of 0 means that the
// filesystem does not count it, and its limits do not apply.
type Gauge struct{ Free, Total int64 }

// Mark returns percent of the total, rounded as the kernel rounds it.
func (g Gauge) Mark(percent int) int64 { return g.Total / 100 * int64(percent) }

// short returns how far free space, less taken, is below a mark.
func (g Gauge) short(percent int, taken int64) int64 {
	if g.Total == 0 {
		return 0
	}
	return max(g.Mark(percent)-(g.Free-taken), 0)
}

// Filesystem is the free space of a filesystem.
type Filesystem struct {
	Blocks, Files Gauge
	BlockSize     int64
	// Lags says that it shows what is deleted as free only after a while.
	Lags bool
}

func blockSize(st unix.Statfs_t) int64 {
	if st.Frsize > 0 {
		return int64(st.Frsize)
	}
	return max(int64(st.Bsize), 1)
}

const zfsMagic = 0x2fc12fc1

// Measure returns the free space of dir's filesystem.
func Measure(dir *disk.File) (Filesystem, error) {
	st, err := dir.Statfs()
	gauge := func(free, total uint64) Gauge {
		if int64(total) <= 0 || int64(free) < 0 { // 0 and -1 both stand for "unknown"
			return Gauge{}
		}
		return Gauge{int64(free), int64(total)}
	}
	lags := st.Type == unix.BTRFS_SUPER_MAGIC || st.Type == unix.XFS_SUPER_MAGIC || st.Type == zfsMagic
	return Filesystem{gauge(st.Bavail, st.Blocks), gauge(st.Ffree, st.Files), blockSize(st), lags}, err
}

// Space is a root's use of its filesystem at one moment.
type Space struct {
	usage.Totals
	Filesystem
}

// over returns what must go for the space, with extra reserved, to be within
// the given marks.
func (s Space) over(extra usage.Amount, blocks, files, capPercent int) usage.Amount {
	s.Reserved = s.Reserved.Plus(extra)
	over := usage.Amount{
		Bytes: s.Blocks.short(blocks, (s.Reserved.Bytes+s.BlockSize-1)/s.BlockSize) * s.BlockSize,
		Files: s.Files.short(files, s.Reserved.Files),
	}
	if size := s.Limits.MaxSize; size > 0 {
		over.Bytes = max(over.Bytes, s.Used()-size/100*int64(capPercent))
	}
	return over
}

// Stopped reports whether a stop limit is passed.
func (s Space) Stopped() bool {
	return s.over(usage.Amount{}, s.Limits.Blocks.Stop, s.Limits.Files.Stop, 100) != usage.Amount{}
}

// NeedsCulling reports whether a cull limit is passed.
func (s Space) NeedsCulling() bool {
	return s.over(s.Wanted, s.Limits.Blocks.Cull, s.Limits.Files.Cull, CapCull) != usage.Amount{}
}

// Excess returns what must be culled to get back to the run limits.
func (s Space) Excess() usage.Amount {
	return s.over(s.Wanted, s.Limits.Blocks.Run, s.Limits.Files.Run, CapRun)
}

// Capacity returns about how much the cache can hold without being culled.
func (s Space) Capacity() int64 {
	capacity := int64(math.MaxInt64)
	if s.Blocks.Total > 0 {
		capacity = s.Used() + (s.Blocks.Free-s.Blocks.Mark(s.Limits.Blocks.Run))*s.BlockSize
	}
	if size := s.Limits.MaxSize; size > 0 {
		capacity = min(capacity, size/100*CapRun)
	}
	return max(capacity-layout.Fans*4096, 0) // a volume's folders
}

// Lagging reports whether the filesystem, and not the cap, sets the Excess, and
// is slow to show what is freed.
func (s Space) Lagging() bool {
	s.Limits.MaxSize = 0
	return s.Lags && s.Excess() != usage.Amount{}
}

// Space returns the current space.
func (r *Root) Space() (s Space, err error) {
	if s.Totals, err = r.Ledger.Totals(); err == nil {
		s.Filesystem, err = Measure(r.Cache)
	}
	return s, err
}

// BlockSize returns the unit in which the filesystem allocates.
func (r *Root) BlockSize() int64 { return r.blockSize }

// CountsLate reports whether a write stays reserved until the whole
// filesystem is synced. The statfs of btrfs shows it no sooner.
func (r *Root) CountsLate() bool { return r.lateCount }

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
	start := time.Now()
	for pause := spacePoll; ; pause = min(2*pause, 10*spacePoll) {
		var after Space
		answer, err := r.Ledger.Reserve(want, func(t usage.Totals) (_ usage.Answer, err error) {
			after.Totals = t
			after.Reserved = t.Reserved.Plus(want)
			if after.Filesystem, err = Measure(r.Cache); err != nil || after.Stopped() {
				return usage.Wanted, err
			}
			return usage.Granted, nil
		})
		if err != nil {
			return err
		}
		r.full.unculled.Store(after.Limits.MaxSize > 0 && !after.HasKeeper)
		if after.NeedsCulling() {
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

// Wake asks the keeper, in whichever process, to look at the space.
func (r *Root) Wake() {
	_ = r.wake.Control(func(fd int) error { // a full FIFO has woken it already
		_, err := unix.Write(fd, []byte{0})
		return err
	})
}

// Bury moves the folder name in parent to the graveyard, for the keeper to delete.
func (r *Root) Bury(parent *disk.File, name string) error {
	grave := fmt.Sprintf("%08x%016x", time.Now().Unix(), rand.Uint64())
	if err := parent.Rename(name, r.Graveyard, grave); err != nil {
		return err
	}
	defer r.Wake()
	return r.Ledger.RequestRecount() // the stock daemon empties the graveyard without a word
}
