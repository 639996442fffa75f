package prefetch

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// A folder lists 0 to 999 backwards.
type folder struct {
	mu      sync.Mutex
	fetched []string
}

func (*folder) Files(context.Context) (names []string, _ error) {
	for i := 999; i >= 0; i-- {
		names = append(names, fmt.Sprint(i))
	}
	return names, nil
}

func (f *folder) Prefetch(_ context.Context, name string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fetched = append(f.fetched, name)
}

func fetchedAfter(opens ...string) []string {
	var work tasks.Group
	p, dir := New(context.Background(), &work), new(folder)
	for _, name := range opens {
		p.Opened(dir, name)
		<-work.Idle()
	}
	slices.Sort(dir.fetched)
	return dir.fetched
}

func TestTheFilesAheadInEachOrderAreFetched(t *testing.T) {
	for opens, want := range map[string]string{
		"10 11":           "",
		"10 10 10 10":     "",
		"500 17 803 44 9": "",
		"20 21 22":        "23 24 25 26 27 28 29 30 31 32 33 34",
		"52 51 50":        "38 39 40 41 42 43 44 45 46 47 48 49",
		"1 10 100":        "101 102 103 104 105 106 107 108 109 11 110 111",
		"995 996 997":     "998 999",
	} {
		tk.Equal(t, "fetched after "+opens, strings.Join(fetchedAfter(strings.Fields(opens)...), " "), want)
	}
}

func TestALongRunFetchesEachFileOnceAndABoundedWayAhead(t *testing.T) {
	var opens []string
	for i := range 100 {
		opens = append(opens, fmt.Sprint(i))
	}
	fetched := fetchedAfter(opens...)
	tk.Equal(t, "fetches", len(fetched), len(opens)-minOpens+maxAhead)
	tk.Equal(t, "different files", len(slices.Compact(fetched)), len(opens)-minOpens+maxAhead)
}
