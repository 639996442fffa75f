package delegation

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestAScopeAndItsKeysAgree(t *testing.T) {
	for _, c := range []struct {
		scope  Scope
		folder string
		want   bool
	}{
		{Scope{"a", false}, "a", true}, {Scope{"a", false}, "a/b", false}, {Scope{"a", false}, "", false},
		{Scope{"a", true}, "a", true}, {Scope{"a", true}, "a/b/c", true}, {Scope{"a", true}, "ab", false}, {Scope{"a/b", true}, "a", false},
		{Scope{"", false}, "", true}, {Scope{"", false}, "a", false}, {Scope{"", true}, "a/b", true},
		{Scope{"Data/É", false}, "data/é", true}, {Scope{"\xff", true}, "\xff/a", true},
	} {
		what := fmt.Sprintf("%+v has %q", c.scope, c.folder)
		tk.Equal(t, what, c.scope.covers(c.folder), c.want)
		tk.Equal(t, what+" by its key", strings.HasPrefix(Scope{Folder: c.folder}.prefix(), c.scope.prefix()), c.want)
	}
}

func TestEachConflictBarsForLonger(t *testing.T) {
	table := NewTable(cluster.New(cluster.Config{Lease: 10 * time.Second}))
	for _, want := range []time.Duration{10, 20, 40, 60, 60} {
		table.barLocked("a")
		b, _ := table.barred.Peek("a")
		tk.Equal(t, "bar", b.lasts, want*time.Second)
	}
	tk.Equal(t, "it may be asked for", table.mayAskLocked("a"), false)
	tk.Equal(t, "another may", table.mayAskLocked("a/b"), true)
}

func join(t *testing.T, etcd *tk.Etcd) *Table {
	t.Helper()
	member := cluster.New(cluster.Config{Name: "test", Etcd: cluster.Etcd{Endpoints: etcd.Addrs}, Lease: time.Minute, Log: slog.New(slog.DiscardHandler)})
	table := NewTable(member)
	tk.Check(t, member.Start(cluster.Handler{
		Receive: func(_ context.Context, m cluster.Message) error { table.Recall(m); return nil }, Ended: table.Ended, Missed: func(context.Context) {},
	}))
	t.Cleanup(member.Close)
	go table.Run(t.Context().Done())
	tk.Eventually(t, "it has joined", func() bool { return member.Session() != nil })
	return table
}

func TestAMemberHoldsSoManyAndDropsEachBeforeAChange(t *testing.T) {
	etcd := tk.NewEtcd(t, 1, nil)
	holder, writer := join(t, etcd), join(t, etcd)
	var granted, dropped atomic.Int64
	var group errgroup.Group
	group.SetLimit(maxAsked / 2)
	for i := range Max + 100 {
		group.Go(func() error {
			if holder.Ask(fmt.Sprint("set/", i), func() { dropped.Add(1) }) != nil {
				granted.Add(1)
			}
			return nil
		})
	}
	tk.Check(t, group.Wait())
	tk.Equal(t, "granted", granted.Load(), Max)

	change, err := writer.Begin(t.Context(), true, Scope{"set", true})
	tk.Check(t, err)
	defer change.End()
	tk.Equal(t, "dropped", dropped.Load(), Max)
	tk.Equal(t, "one is granted under the intent", holder.Ask("set/new", func() {}) != nil, false)
	tk.Equal(t, "one is granted beside it", holder.Ask("settle", func() {}) != nil, true)
}
