//go:build bench

package bench

import (
	"flag"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/culling"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	orders "github.com/cachefilesd-go/cachefilesd-go/internal/testkit/workload"
)

var traces = flag.String("bench.traces", "", "traces to replay, as `FILE:N,...`: an object's number on each line, under a cap of N objects")

// hitRatios returns a row of the table: the workload's name, and the percentage under each policy.
func hitRatios(t *testing.T, w orders.Workload, room, size int) string {
	t.Helper()
	row := "| " + w.Name + " |"
	for _, policy := range []cache.CullPolicy{cache.LRU, cache.Adaptive} {
		t.Run(fmt.Sprint(w.Name, "/", policy), func(t *testing.T) {
			limits := rig.Lenient
			limits.MaxSize = int64(room * size)
			r := rig.On(t, cache.Config{Dir: tk.CacheDir(t), Limits: limits, CullPolicy: policy}, "vol")
			defer culling.Keep(r.Cache).Stop()
			r.HitRatio(w.WarmUp, size)
			row += fmt.Sprintf(" %.1f%% |", 100*r.HitRatio(w.Reads, size))
		})
	}
	return row
}

func TestHitRatios(t *testing.T) {
	const room = 1000
	lines := []string{"| Workload | `lru` | `adaptive` |", "|---|--:|--:|"}
	for _, w := range orders.All(room) {
		lines = append(lines, hitRatios(t, w, room, rig.Granule))
	}
	publish(t, "policy", strings.Join(lines, "\n"))
}

func TestTraces(t *testing.T) {
	if *traces == "" {
		t.Skip("give -bench.traces")
	}
	for trace := range strings.SplitSeq(*traces, ",") {
		path, count, _ := strings.Cut(trace, ":")
		room, err := strconv.Atoi(count)
		tk.Check(t, err)
		w := orders.Workload{Name: filepath.Base(trace)}
		for line := range strings.Lines(string(tk.ReadFile(t, path))) {
			if object, err := strconv.Atoi(strings.TrimSpace(line)); err == nil {
				w.Reads = append(w.Reads, object)
			}
		}
		t.Log(hitRatios(t, w, room, 64<<10))
	}
}
