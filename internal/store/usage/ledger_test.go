package usage

import (
	"testing"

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
		ok, err := l.Reserve(Amount{Bytes: bytes}, func(now Totals) (bool, error) { return now.Used()+bytes <= 100, nil })
		tk.Check(t, err)
		return ok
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
	tk.Equal(t, "needs another", totals(t, l).NeedsRecount(), true)
	tk.Check(t, l.Recount(totals(t, l), Amount{500, 5}))
	tk.Equal(t, "the count after a quiet scan", totals(t, l).Named, Amount{500, 5})
	tk.Equal(t, "needs another", totals(t, l).NeedsRecount(), false)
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
