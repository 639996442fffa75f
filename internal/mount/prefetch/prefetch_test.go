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

func (*folder) Names(context.Context) (names []string, _ error) {
	for i := 999; i >= 0; i-- {
		names = append(names, fmt.Sprint(i))
	}
	return names, nil
}

func (f *folder) Ready(_ context.Context, name string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fetched = append(f.fetched, name)
}

func fetchedAfter(opens ...string) []string {
	var work tasks.Group
	p, dir := New(context.Background(), &work), new(folder)
	for _, name := range opens {
		p.Used(dir, name)
		<-work.Idle()
	}
	slices.Sort(dir.fetched)
	return dir.fetched
}

func TestTheFilesAheadInEachOrderAreFetched(t *testing.T) {
	for opens, want := range map[string]string{
		"10 11 12":            "",
		"10 10 10 10":         "",
		"500 17 803 44 9":     "",
		"100 200 350 800":     "",
		"20 21 22 23":         "24 25 26 27 28 29 30 31 32 33 34 35 36 37 38 39",
		"990 991 993 994":     "995 996 997 998 999",
		"9 8 7 6 5 4":         "0 1 2 3",
		"1 10 100 101":        "102 103 104 105 106 107 108 109 11 110 111 112 113 114 115 116",
		"940 948 956 964":     "",
		"940 948 956 964 972": "980 988 996",
		"980 982 984 986 988": "990 992 994 996 998",
		// Two workers of eight.
		"940 941 948 949 956 957 964 965 972 973": "980 981 988 989 996 997",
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
	tk.Equal(t, "fetches", len(fetched), len(opens)-4+maxAhead)
	tk.Equal(t, "different files", len(slices.Compact(fetched)), len(opens)-4+maxAhead)
}
