package culling_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/culling"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
)

func capped(t *testing.T, dir string, size int64, volume string) *rig.Rig {
	t.Helper()
	limits := rig.Lenient
	limits.MaxSize = size
	return rig.On(t, cache.Config{Dir: dir, Limits: limits}, volume)
}

func keep(t *testing.T, r *rig.Rig) *culling.Keeper {
	t.Helper()
	k := culling.Keep(r.Cache)
	t.Cleanup(k.Stop)
	return k
}

func dial(t *testing.T, r *rig.Rig) *devctl.Client {
	t.Helper()
	client, err := devctl.Dial(r.Config.Dir)
	tk.Check(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func names(t *testing.T, r *rig.Rig) string {
	t.Helper()
	var keys []string
	for _, path := range tk.Blobs(t, r.Config.Dir) {
		keys = append(keys, filepath.Base(path)[1:])
	}
	slices.Sort(keys)
	return strings.Join(keys, "")
}

func TestLeastRecentlyUsedGoFirst(t *testing.T) {
	r := capped(t, tk.CacheDir(t), 0, "vol")
	files := map[rune]*rig.File{}
	for _, key := range "abcdefgh" {
		files[key] = rig.NewFile(string(key), 4<<20)
		r.Misses(files[key])
	}
	r.Restart()
	tk.Eventually(t, "the hit is noted", func() bool { // atime is set sparingly
		r.Hits(files['b'])
		r.Restart()
		atime := func(key string) int64 {
			var st unix.Stat_t
			paths, _ := filepath.Glob(r.Config.Dir + "/cache/*/*/D" + key)
			tk.Check(t, unix.Stat(paths[0], &st))
			return st.Atim.Nano()
		}
		return atime("b") > atime("h")
	})
	r.Check(r.Open(r.Acquire(files['a']), files['a'].Fetch), files['a'], 0, 1)
	k := keep(t, r)

	limits := rig.Lenient
	limits.MaxSize = 24 << 20 // five files fit under its 90%
	tk.Check(t, r.Cache.SetLimits(limits))
	tk.Eventually(t, "three are culled", func() bool { objects, _ := k.Culled(); return objects >= 3 })
	r.CheckUsage()
	tk.Equal(t, "what is left", names(t, r), "abfgh")
}

func TestHysteresis(t *testing.T) {
	const size = 40 << 20
	r := capped(t, tk.CacheDir(t), size, "vol")
	k := keep(t, r)
	var peak int64
	for i := 0; ; i++ {
		r.Misses(rig.NewFile(fmt.Sprint(i), 200<<10))
		tk.Check(t, r.Cache.Sync())
		peak = max(peak, tk.Allocated(t, r.Config.Dir))
		if objects, _ := k.Culled(); objects > 0 {
			break
		}
	}
	tk.Eventually(t, "use is back at 90%", func() bool { return tk.Allocated(t, r.Config.Dir) <= size*90/100+400<<10 })
	r.CheckUsage()
	if low := tk.Allocated(t, r.Config.Dir); peak < size*94/100 || peak > size || low < size*87/100 {
		t.Fatalf("use went from %d to %d under a cap of %d", peak, low, size)
	}
}

func TestCapHoldsWithoutAKeeper(t *testing.T) {
	r, f := capped(t, tk.CacheDir(t), 8<<20, "vol"), rig.NewFile("f", 24<<20)
	r.Misses(f)
	r.CheckUsage()
	if used := tk.Allocated(t, r.Config.Dir); used > 8<<20 || used < 4<<20 {
		t.Fatalf("%d bytes are used", used)
	}
	tk.Equal(t, "warnings", strings.Count(r.Log(), "nobody culls it"), 1)
}

func TestAbandonedVolumesGoAway(t *testing.T) {
	old := capped(t, tk.CacheDir(t), 0, "old")
	old.Misses(rig.NewFile("f", 1<<20))
	old.Stop()
	tk.WriteFile(t, old.Config.Dir+"/mine", []byte("not a cache file"))
	r := capped(t, old.Config.Dir, 8<<20, "new")
	keep(t, r)
	for i := range 12 {
		r.Misses(rig.NewFile(fmt.Sprint(i), 1<<20))
	}
	tk.Eventually(t, "the old volume is gone", func() bool {
		return slices.Equal(tk.Names(t, r.Config.Dir+"/cache"), []string{"Inew"}) && len(tk.Names(t, r.Config.Dir+"/graveyard")) == 0
	})
	r.CheckUsage()
	tk.Equal(t, "another file in the root", string(tk.ReadFile(t, r.Config.Dir+"/mine")), "not a cache file")
}

func TestFilesDeletedByHandAreRecounted(t *testing.T) {
	r := capped(t, tk.CacheDir(t), 16<<20, "vol")
	k := keep(t, r)
	r.Misses(rig.NewFile("a", 10<<20))
	tk.Check(t, r.Cache.Sync())
	tk.Check(t, os.Remove(r.OnlyBlob()))
	for _, key := range "bcdefghi" {
		r.Misses(rig.NewFile(string(key), 1<<20))
	}
	r.CheckUsage()
	objects, _ := k.Culled()
	tk.Equal(t, "objects culled", objects, 0)
}

// If the ledger heard of it sooner, a writer could take the space a second time.
func TestSpaceCountsAsFreeOnlyOnceItIs(t *testing.T) {
	r := rig.Faulty(t)
	keep(t, r)
	for _, remove := range []func() error{
		func() error {
			return dial(t, r).Do(t.Context(), "cull "+strings.TrimPrefix(r.OnlyBlob(), r.Config.Dir+"/"))
		},
		func() error { return r.Volume.Evict("f") },
	} {
		r.Misses(rig.NewFile("f", 1<<20))
		tk.Check(t, r.Cache.Sync())
		blobs := r.Config.Dir + "/cache/Ivol/@"
		tk.Eventually(t, "the blob is closed", func() bool { return len(tk.OpenUnder(t, os.Getpid(), blobs)) == 0 })
		var early atomic.Bool
		undo := r.Inject(func(op, path string) error {
			if op == "write" && strings.HasSuffix(path, ".usage") &&
				strings.Contains(strings.Join(tk.OpenUnder(t, os.Getpid(), blobs), ""), "(deleted)") {
				early.Store(true)
			}
			return nil
		})
		tk.Check(t, remove())
		undo()
		tk.Equal(t, "the ledger was written while the deleted blob was open", early.Load(), false)
		r.CheckUsage()
	}
}
