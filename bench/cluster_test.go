//go:build bench

package bench

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/delegation"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

func inCluster(etcd *tk.Etcd) []string {
	return []string{"--cluster=bench", "--etcd", etcd.URLs(), "--delegations"}
}

// repeated does work so many times, or until ctx is done.
func repeated(times int, work workload) workload {
	return func(ctx context.Context, dir string) (total float64, _ error) {
		for i := 0; i < times && ctx.Err() == nil; i++ {
			units, err := work(ctx, dir)
			if total += units; err != nil {
				return total, err
			}
		}
		return total, nil
	}
}

func TestDelegations(t *testing.T) {
	tk.NeedRoot(t)
	etcd := tk.NewEtcd(t, 3, nil)
	member, alwaysTrusting := withFlags("Ours, a member", append(inCluster(etcd), "--recheck=1h")...), withFlags("Ours, always", always.ours...)
	lines := []string{"| Work | Compared with | That | A member | Time over that | Requests |", "|---|---|--:|--:|--:|--:|"}
	add := func(a *arena, r row, with, format string, show func(rate float64) float64) {
		res := a.measure(r)
		other, own := res.by[a.contenders[0].name], res.by[member.name]
		lines = append(lines, fmt.Sprintf("| %s | %s | %s"+format+" | %s"+format+" | %.2f | %.1f |",
			r.name, with, other.mark(), show(other.rate), own.mark(), show(own.rate), other.rate/own.rate, own.requestsPerUnit))
	}
	rate, seconds := func(rate float64) float64 { return rate }, func(rate float64) float64 { return 1 / rate }

	store, small := newStore(t, mib, inFolders), smallFiles(inFolders, 1, checkStamps)
	a := &arena{t, slowMount(t, store), []contender{alwaysTrusting, member}, map[string]string{alwaysTrusting.name: t.TempDir(), member.name: t.TempDir()}}
	prime := repeated(2, smallFiles(inFolders, 16, checkBytes))
	add(a, row{"Small files, over and over for a lease", "file", byDefault, inMemory, cluster.DefaultLease, repeated(100, small), prime}, "`--cache always`", "%.0f/s", rate)
	add(a, row{"Small files, once after an idle lease", "file", byDefault, lapsed, time.Second, small, prime}, "`--cache always`", "%.0f/s", rate)

	a = everydayArena(t, bare, member)
	for _, w := range everydayWork {
		add(a, row{w[0], "run", byDefault, expired, time.Minute, script(w[1]), repeated(6, script(w[1]))}, "the source", "%.3f s", seconds)
	}

	publish(t, "delegations", strings.Join(lines, "\n"))
	peakMemory = 0
}

func TestUnpackingThroughAMember(t *testing.T) {
	tk.NeedRoot(t)
	member, archive := withFlags("Ours, a member", inCluster(tk.NewEtcd(t, 3, nil))...), t.TempDir()+"/small.tar"
	tk.Run(t, "tar", "-C", newStore(t, mib, inFolders), "-cf", archive, "small")
	a := &arena{t, spyMount(t, t.TempDir(), spyfs.Options{}), []contender{ours, member}, nil}
	res := a.measure(row{"Unpacking", "run", byDefault, cold, time.Hour, script("tar -C $(mktemp -d -p $1) -xf " + archive), nil})
	publish(t, "unpack", fmt.Sprintf("Unpacking 10,000 files onto that mount with no delay takes %.1f s through a member, and %.1f s with no cluster.",
		1/res.by[member.name].rate, 1/res.by[ours.name].rate))
	peakMemory = 0
}

func TestRecalls(t *testing.T) {
	tk.NeedRoot(t)
	const folders = 51
	etcd, s := tk.NewEtcd(t, 3, nil), source{ours: []string{newStore(t, mib, folders)}}
	holder, writer := mountOurs(t, s, inCluster(etcd), t.TempDir()), mountOurs(t, s, inCluster(etcd), t.TempDir())
	tk.Eventually(t, "all are held", func() bool {
		run(t, smallFiles(folders, 1, checkStamps), holder.Dir, time.Hour)
		return holder.Cluster().Held >= folders+2
	})
	write := func(folder int) time.Duration {
		began := time.Now()
		tk.Check(t, os.WriteFile(writer.Path(smallName(folder*perFolder)), nil, 0o644))
		return time.Since(began)
	}
	var times []time.Duration
	for folder := range folders - 1 {
		times = append(times, write(folder))
	}
	slices.Sort(times)
	tk.Equal(t, "recalled", holder.Cluster().Recalled, folders-1)
	holder.Kill()
	publish(t, "recalls", fmt.Sprintf("A write to a local folder that has to recall a delegation takes %d ms in the median of %d, and %d ms at most. If the holder has just been killed, it takes %.1f s.",
		times[len(times)/2].Milliseconds(), len(times), times[len(times)-1].Milliseconds(), write(folders-1).Seconds()))
}

// simulate starts a member that has no mount.
func simulate(t *testing.T, etcd *tk.Etcd) *delegation.Table {
	t.Helper()
	member := cluster.New(cluster.Config{
		Name: "simulated", Etcd: cluster.Etcd{Endpoints: strings.Split(etcd.URLs(), ",")}, Lease: cluster.DefaultLease, Log: slog.New(slog.DiscardHandler),
	})
	table := delegation.NewTable(member)
	tk.Check(t, member.Start(cluster.Handler{
		Receive: func(_ context.Context, m cluster.Message) error { table.Recall(m); return nil }, Ended: table.Ended, Missed: func(context.Context) {},
	}))
	t.Cleanup(member.Close)
	go table.Run(t.Context().Done())
	return table
}

func TestLoadOnEtcd(t *testing.T) {
	const members, each, idle = 200, 100, 20 * time.Second
	etcd := tk.NewEtcd(t, 3, nil)
	lines := []string{"| 200 members | Takes | etcd's CPU time, all three servers | Memory of the largest |", "|---|--:|--:|--:|"}
	step := func(what string, do func()) {
		usage := func() (cpu time.Duration, memory int64) {
			for i := range 3 {
				cpu, memory = cpu+etcd.Server(i).CPUTime(), max(memory, etcd.Server(i).PeakMemory())
			}
			return cpu, memory
		}
		before, _ := usage()
		began := time.Now()
		do()
		took := time.Since(began)
		after, memory := usage()
		lines = append(lines, fmt.Sprintf("| %s | %.2f s | %.2f s | %d MiB |", what, took.Seconds(), (after-before).Seconds(), memory/mib))
	}
	var tables []*delegation.Table
	step("before any has joined", func() { time.Sleep(idle) })
	step("join, one by one", func() {
		for range members {
			tables = append(tables, simulate(t, etcd))
		}
	})
	step("each take 100 delegations, all at once", func() {
		var group errgroup.Group
		for i := range members * each {
			group.Go(func() error {
				if tables[i/each].Ask(fmt.Sprint("set/", i%each), func() {}) == nil {
					return errors.New("a delegation was refused")
				}
				return nil
			})
		}
		tk.Check(t, group.Wait())
	})
	step("hold those", func() { time.Sleep(idle) })
	writer := simulate(t, etcd)
	recall := func(scope delegation.Scope) func() {
		return func() {
			change, err := writer.Begin(t.Context(), false, scope)
			tk.Check(t, err)
			change.End()
		}
	}
	step("all have one recalled", recall(delegation.Scope{Folder: "set/0"}))
	step("all have the rest recalled", recall(delegation.Scope{Under: true}))
	tk.Equal(t, "recalls", writer.Counts().Recalls, 2*members)
	tk.Equal(t, "expelled", writer.Counts().Expelled, 0)
	publish(t, "etcd", strings.Join(lines, "\n"))
}
