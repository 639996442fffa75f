//go:build bench

package bench

import (
	"cmp"
	"context"
	"flag"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

var (
	rounds  = flag.Int("bench.rounds", 5, "how often at most each contender runs each workload")
	stretch = flag.Int("bench.stretch", 1, "multiplies the time that each run may take")
)

// A start is what is cached when a run begins.
type start int

const (
	cold start = iota
	onDisk
	inMemory
	expired // in memory, after the default timeouts have passed
	lapsed  // and a cluster's lease too
)

func (s start) pause() time.Duration {
	return map[start]time.Duration{expired: 1300 * time.Millisecond, lapsed: cluster.DefaultLease}[s]
}

// A row is one workload for all contenders.
type row struct {
	name, unit string
	mode       mode
	start      start
	limit      time.Duration
	work       workload
	prime      workload // brings an inMemory row's data there
}

// A sample is one run.
type sample struct {
	rate, requestsPerUnit, bytesPerUnit float64
	unsteady                            bool // no other run has agreed with it
}

// An arena is a source and its contenders, each with a cache that stays warm.
type arena struct {
	t          *testing.T
	source     source
	contenders []contender
	warm       map[string]string
}

func run(t *testing.T, work workload, dir string, limit time.Duration) (units float64, took time.Duration) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	defer cancel()
	began := time.Now()
	units, err := work(ctx, dir)
	took = time.Since(began)
	tk.Check(t, err)
	return units, took
}

func dropPages(t *testing.T) {
	t.Helper()
	unix.Sync()
	tk.Check(t, os.WriteFile("/proc/sys/vm/drop_caches", []byte("1"), 0))
	// A virtual machine hands idle memory back to its host, and is slow to get it
	// again. Without this, the contender after a slow one would pay for that.
	touched, err := unix.Mmap(-1, 0, bigSize*3/2, unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE)
	tk.Check(t, err)
	tk.Check(t, unix.Munmap(touched))
}

// newArena fills each contender's cache through the loads, which check every byte.
func newArena(t *testing.T, s source, contenders []contender, loads ...workload) *arena {
	t.Helper()
	a := &arena{t, s, contenders, map[string]string{}}
	for _, c := range contenders {
		if c.caches {
			a.warm[c.name] = t.TempDir()
			dir, stop := c.start(t, s, always, a.warm[c.name])
			if strings.HasPrefix(c.name, ours.name) {
				tk.Run(t, tk.StaticBinary(t), "warm", dir+"/big", dir+"/small")
			}
			for _, load := range loads {
				run(t, load, dir, time.Hour)
			}
			stop()
		}
	}
	return a
}

func (a *arena) sample(r row, dir string, longer int) sample {
	a.t.Helper()
	count := func() (requests, bytes float64) {
		if a.source.requests != nil {
			requests = float64(a.source.requests())
		}
		return requests, float64(a.source.bytes())
	}
	time.Sleep(r.start.pause())
	requests, bytes := count()
	units, took := run(a.t, r.work, dir, r.limit*time.Duration(*stretch*longer))
	requestsAfter, bytesAfter := count()
	return sample{units / took.Seconds(), (requestsAfter - requests) / units, (bytesAfter - bytes) / units, false}
}

// enter readies a contender for a row, and returns what makes one run.
func (a *arena) enter(r row, c contender) (once func(longer int) sample, leave func()) {
	t := a.t
	if c.name == bare.name && strings.Contains(r.name, "mmap") {
		// The slow mount is served by this process, which a page fault on it would deadlock.
		return func(int) sample { return sample{} }, func() {}
	} else if r.start == cold {
		return func(longer int) sample {
			cache := t.TempDir()
			dir, stop := c.start(t, a.source, r.mode, cache)
			defer func() { stop(); tk.Check(t, os.RemoveAll(cache)) }()
			dropPages(t)
			return a.sample(r, dir, longer)
		}, func() {}
	}
	dir, stop := c.start(t, a.source, r.mode, a.warm[c.name])
	if r.prime != nil && c.name != bare.name {
		run(t, r.prime, dir, time.Hour)
	}
	return func(longer int) sample {
		if r.start == onDisk {
			dropPages(t)
		}
		return a.sample(r, dir, longer)
	}, stop
}

// agreed returns the mean of the last run and the one that is closest to it, if that is within 10%.
func agreed(runs []sample) (sample, bool) {
	if len(runs) < 2 {
		return sample{}, false
	}
	last := runs[len(runs)-1]
	other := slices.MinFunc(runs[:len(runs)-1], func(a, b sample) int { return cmp.Compare(math.Abs(a.rate-last.rate), math.Abs(b.rate-last.rate)) })
	near := max(last.rate, other.rate) <= 1.1*min(last.rate, other.rate)
	last.rate = (last.rate + other.rate) / 2
	return last, near
}

// measure has the contenders take turns, each with longer and longer runs until two of them agree.
func (a *arena) measure(r row) result {
	turns := make([]func(longer int) sample, len(a.contenders))
	for i, c := range a.contenders {
		once, leave := a.enter(r, c)
		defer leave()
		turns[i] = once
	}
	runs := make([][]sample, len(turns))
	res := result{r, map[string]sample{}}
	for round := range *rounds {
		for i, c := range a.contenders {
			if _, done := res.by[c.name]; done {
				continue
			}
			runs[i] = append(runs[i], turns[i](max(round, 1)))
			if mean, ok := agreed(runs[i]); ok {
				res.by[c.name] = mean
			} else if round == *rounds-1 {
				slices.SortFunc(runs[i], func(x, y sample) int { return cmp.Compare(x.rate, y.rate) })
				median := runs[i][round/2]
				median.unsteady = true
				res.by[c.name] = median
			}
		}
	}
	a.t.Logf("%s, %s: %.1f", r.name, r.mode.name, rates(res, a.contenders))
	return res
}

func (a *arena) measureAll(rows ...row) (results []result) {
	for _, r := range rows {
		results = append(results, a.measure(r))
	}
	return results
}
