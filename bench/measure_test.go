//go:build bench

package bench

import (
	"context"
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

var (
	rounds  = flag.Int("bench.rounds", 3, "how often each contender runs each workload")
	stretch = flag.Int("bench.stretch", 1, "multiplies the time that each run may take")
)

// A start is what is cached when a run begins.
type start int

const (
	cold start = iota
	onDisk
	inMemory
)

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
type sample struct{ rate, requestsPerUnit, bytesPerUnit float64 }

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
			if c.name != rclone.name {
				tk.Run(t, tk.StaticBinary(t), "warm", dir)
			}
			for _, load := range loads {
				run(t, load, dir, time.Hour)
			}
			stop()
		}
	}
	return a
}

func (a *arena) sample(r row, dir string) sample {
	a.t.Helper()
	count := func() (requests, bytes float64) {
		if a.source.requests != nil {
			requests = float64(a.source.requests())
		}
		return requests, float64(a.source.bytes())
	}
	requests, bytes := count()
	units, took := run(a.t, r.work, dir, r.limit*time.Duration(*stretch))
	requestsAfter, bytesAfter := count()
	return sample{units / took.Seconds(), (requestsAfter - requests) / units, (bytesAfter - bytes) / units}
}

// enter readies a contender for a row, and returns what makes one run.
func (a *arena) enter(r row, c contender) (once func() sample, leave func()) {
	t := a.t
	if c.name == bare.name && strings.Contains(r.name, "mmap") {
		// The slow mount is served by this process, which a page fault on it would deadlock.
		return func() sample { return sample{} }, func() {}
	} else if r.start == cold {
		return func() sample {
			cache := t.TempDir()
			dir, stop := c.start(t, a.source, r.mode, cache)
			defer func() { stop(); tk.Check(t, os.RemoveAll(cache)) }()
			return a.sample(r, dir)
		}, func() {}
	}
	dir, stop := c.start(t, a.source, r.mode, a.warm[c.name])
	if r.prime != nil && c.name != bare.name {
		run(t, r.prime, dir, time.Hour)
	}
	return func() sample {
		if r.start == onDisk {
			dropPages(t)
		}
		return a.sample(r, dir)
	}, stop
}

// measure has the contenders take turns, and returns the median run of each.
func (a *arena) measure(r row) result {
	turns := make([]func() sample, len(a.contenders))
	for i, c := range a.contenders {
		once, leave := a.enter(r, c)
		defer leave()
		turns[i] = once
	}
	runs := make([][]sample, len(turns))
	for range *rounds {
		for i, once := range turns {
			runs[i] = append(runs[i], once())
		}
	}
	res := result{r, map[string]sample{}}
	for i, c := range a.contenders {
		slices.SortFunc(runs[i], func(x, y sample) int { return int(1000 * (x.rate - y.rate)) })
		res.by[c.name] = runs[i][len(runs[i])/2]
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
