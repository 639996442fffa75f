package usage

import (
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func openRoot(t *testing.T, fault disk.Fault) *disk.File {
	t.Helper()
	root, err := disk.OpenRootWith(tk.Scratch(t), false, fault)
	tk.Check(t, err)
	t.Cleanup(root.Close)
	return root
}

func join(t *testing.T, root *disk.File, limits Limits, rank Rank) *Ledger {
	t.Helper()
	l, err := Join(root, limits, rank)
	tk.Check(t, err)
	t.Cleanup(l.Close)
	return l
}

func totals(t *testing.T, l *Ledger) Totals {
	t.Helper()
	got, err := l.Totals()
	tk.Check(t, err)
	return got
}

func record(t *testing.T, l *Ledger, c Change) {
	t.Helper()
	_, err := l.Record(c)
	tk.Check(t, err)
}

// counted returns a ledger whose count is not in doubt.
func counted(t *testing.T, root *disk.File) *Ledger {
	t.Helper()
	l := join(t, root, DefaultLimits(), Client)
	tk.Equal(t, "a new ledger needs a count", totals(t, l).NeedsRecount(), true)
	tk.Check(t, l.Recount(totals(t, l), Amount{}))
	tk.Equal(t, "a counted ledger needs a count", totals(t, l).NeedsRecount(), false)
	return l
}

func TestOnlyAProcessThatDiesCallsForARecount(t *testing.T) {
	for _, leaves := range []bool{true, false} {
		root := openRoot(t, nil)
		l, other := counted(t, root), join(t, root, DefaultLimits(), Client)
		record(t, other, Change{Named: Amount{100, 1}, Unnamed: 20})
		tk.Equal(t, "bytes used", totals(t, l).Used(), 120)
		if leaves {
			tk.Check(t, other.Leave())
		}
		other.Close()
		tk.Equal(t, "bytes used without its unnamed files", totals(t, l).Used(), 100)
		tk.Equal(t, "needs a recount", totals(t, l).NeedsRecount(), !leaves)
	}
}

func TestReservationsCountForAll(t *testing.T) {
	root := openRoot(t, nil)
	one, two := counted(t, root), join(t, root, DefaultLimits(), Client)
	reserve := func(l *Ledger, bytes int64) bool {
		answer, err := l.Reserve(Amount{Bytes: bytes}, func(now Totals) (Answer, error) {
			return map[bool]Answer{true: Granted, false: Wanted}[now.Used()+bytes <= 100], nil
		})
		tk.Check(t, err)
		return answer == Granted
	}
	tk.Equal(t, "the first fits", reserve(one, 70), true)
	tk.Equal(t, "the second fits", reserve(two, 40), false)
	tk.Equal(t, "what the keeper is asked for", totals(t, one).Wanted, Amount{Bytes: 40})
	record(t, one, Change{Named: Amount{50, 1}, Settled: Amount{Bytes: 70}})
	tk.Equal(t, "it fits once the first has taken less", reserve(two, 40), true)
}

func TestWhoseLimitsApply(t *testing.T) {
	limits := func(run int, size int64) Limits {
		l := DefaultLimits()
		l.Blocks.Run, l.MaxSize = run, size<<20
		return l
	}
	root := openRoot(t, nil)
	l := join(t, root, limits(50, 5), Tool)
	for _, step := range []struct {
		brings Limits
		rank   Rank
		want   Limits
	}{
		{limits(10, 100), Client, limits(10, 100)},
		{limits(20, 200), Client, limits(20, 100)},
		{limits(8, 0), Operator, limits(8, 100)},
		{limits(9, 300), Daemon, limits(9, 300)},
	} {
		join(t, root, step.brings, step.rank)
		tk.Equal(t, "limits in force", totals(t, l).Limits, step.want)
	}
}

func TestARecountAllowsForChangesBesideItsScan(t *testing.T) {
	l := counted(t, openRoot(t, nil))
	record(t, l, Change{Named: Amount{1000, 10}})
	before := totals(t, l)
	record(t, l, Change{Named: Amount{100, 1}})
	tk.Check(t, l.Recount(before, Amount{500, 5}))
	tk.Equal(t, "the count, if the scan may have missed the new file", totals(t, l).Named, Amount{600, 6})
	tk.Equal(t, "needs another at once, and when it is quiet", [2]bool{totals(t, l).NeedsRecount(), totals(t, l).Inexact}, [2]bool{false, true})
	tk.Check(t, l.Recount(totals(t, l), Amount{500, 5}))
	tk.Equal(t, "the count after a quiet scan", totals(t, l).Named, Amount{500, 5})
	tk.Equal(t, "needs another", totals(t, l).NeedsRecount() || totals(t, l).Inexact, false)
}

func TestAChangeThatCannotBeWrittenIsMadeUpFor(t *testing.T) {
	var full bool
	root := openRoot(t, func(op, _ string) error {
		if full && op == "write" {
			return unix.ENOSPC
		}
		return nil
	})
	l, other := counted(t, root), join(t, root, DefaultLimits(), Client)
	full = true
	record(t, l, Change{Named: Amount{100, 1}})
	full = false
	tk.Equal(t, "bytes that the other sees", totals(t, other).Used(), 0)
	record(t, l, Change{Named: Amount{10, 1}})
	tk.Equal(t, "bytes after the next change", totals(t, other).Used(), 110)
}

func TestADefaultCapGivesWay(t *testing.T) {
	root := openRoot(t, nil)
	limits := func(size int64, isDefault bool) Limits {
		return Limits{MaxSize: size, DefaultCap: isDefault}.OrDefault()
	}
	l := join(t, root, limits(10<<30, true), Client)
	tk.Equal(t, "alone", totals(t, l).Limits.MaxSize, 10<<30)
	for _, step := range []struct{ asked, while, after int64 }{{1 << 30, 1 << 30, 10 << 30}, {Uncapped, 0, 0}, {50 << 30, 50 << 30, 50 << 30}} {
		other := join(t, root, limits(step.asked, false), Client)
		tk.Equal(t, "beside one that has asked", totals(t, l).Limits.MaxSize, step.while)
		tk.Check(t, other.Leave())
		tk.Equal(t, "after that has gone", totals(t, l).Limits.MaxSize, step.after)
	}
}

func TestAnOverrideMovesNoOtherLimit(t *testing.T) {
	root := openRoot(t, nil)
	keeper := join(t, root, Limits{MaxSize: 1 << 30}.OrDefault(), Client)
	tk.Check(t, errors.Join(keeper.BeginKeeping(true), keeper.SetOverrides(Overrides{Blocks: Watermarks{Run: 20 + 1}})))
	join(t, root, Limits{Blocks: Watermarks{30, 10, 3}, Files: Watermarks{9, 8, 2}, MaxSize: 8 << 20}, Client)
	tk.Equal(t, "limits", totals(t, keeper).Limits, Limits{Blocks: Watermarks{20, 10, 3}, Files: Watermarks{9, 8, 2}, MaxSize: 8 << 20})
	successor := join(t, root, Limits{Blocks: Watermarks{40, 30, 25}}.OrDefault(), Client)
	tk.Equal(t, "marks that have to give way", totals(t, keeper).Limits.Blocks, Watermarks{20, 19, 18})
	tk.Check(t, successor.BeginKeeping(true))
	tk.Equal(t, "under another keeper", totals(t, keeper).Limits.Blocks, Watermarks{40, 30, 25})
}

func TestWhosePolicyApplies(t *testing.T) {
	root := openRoot(t, nil)
	for _, step := range []struct {
		rank         Rank
		brings, want Policy
	}{{Client, Adaptive, Adaptive}, {Client, LRU, LRU}, {Daemon, AnyPolicy, LRU}, {Daemon, Adaptive, Adaptive}} {
		tk.Equal(t, "policy", totals(t, join(t, root, Limits{Policy: step.brings}.OrDefault(), step.rank)).Limits.Policy, step.want)
	}
}

func TestAStoppedProcessDoesNotKeepThePage(t *testing.T) {
	root := openRoot(t, nil)
	stopped, other := counted(t, root), join(t, root, DefaultLimits(), Client)
	_, err := stopped.Reserve(Amount{Bytes: 1}, func(Totals) (Answer, error) {
		record(t, other, Change{Named: Amount{100, 1}})
		tk.Equal(t, "bytes used meanwhile", totals(t, other).Used(), 100)
		return Granted, nil
	})
	tk.Check(t, err)
	tk.Equal(t, "needs a recount, since its write has undone the other's", totals(t, other).NeedsRecount(), true)
}

func TestTheClockOnlyGoesForward(t *testing.T) {
	root, year := openRoot(t, nil), int64(365*24*time.Hour)
	l, jump := counted(t, root), year
	l.wall = func() int64 { return time.Now().UnixNano() + jump }
	ahead := l.Now()
	tk.Equal(t, "it follows a jump forward", ahead > time.Now().UnixNano()+year/2, true)
	jump = -year
	tk.Equal(t, "it runs on after a jump back", l.Now() > ahead, true)
	tk.Check(t, l.Leave())
	l.Close()
	tk.Equal(t, "so does that of the next process", join(t, root, DefaultLimits(), Client).Now() > ahead, true)
}
