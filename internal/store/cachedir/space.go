package cachedir

import (
	"context"
	"errors"
	"math"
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

// AwaitFreed returns once the statfs of dir, whose filesystem lags, should show what has been deleted.
func AwaitFreed(ctx context.Context, dir *disk.File) error {
	st, err := dir.Statfs()
	switch {
	case err != nil:
		return err
	case st.Type == unix.BTRFS_SUPER_MAGIC:
		return dir.CommitBtrfs()
	case st.Type == zfsMagic:
		tasks.Wait(ctx.Done(), 5*time.Second) // its transactions last that long
	default:
		tasks.Wait(ctx.Done(), 100*time.Millisecond) // statfs has just set XFS to work
	}
	return nil
}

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
func (s Space) NeedsCulling() bool { return s.Overflow() != usage.Amount{} }

// Overflow returns by how much.
func (s Space) Overflow() usage.Amount {
	return s.over(s.Wanted, s.Limits.Blocks.Cull, s.Limits.Files.Cull, CapCull)
}

// Excess returns what must be culled to get back to the run limits.
func (s Space) Excess() usage.Amount {
	return s.over(s.Wanted, s.Limits.Blocks.Run, s.Limits.Files.Run, CapRun)
}

// OverCap reports whether the cap alone would give an Excess.
func (s Space) OverCap() bool {
	s.Blocks, s.Files = Gauge{}, Gauge{}
	return s.Excess() != usage.Amount{}
}

// Capacity returns about how much the cache can hold without being culled.
func (s Space) Capacity() int64 {
	capacity := int64(math.MaxInt64)
	if s.Blocks.Total > 0 {
		capacity = s.Used() - s.Reserved.Bytes + (s.Blocks.Free-s.Blocks.Mark(s.Limits.Blocks.Run))*s.BlockSize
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

// CountsLate reports whether a write stays reserved until the filesystem's
// transaction ends. The statfs of btrfs shows it no sooner.
func (r *Root) CountsLate() bool { return r.lateCount }
