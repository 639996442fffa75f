package culling_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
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

func TestRoleMovesOnAndStrictestCapApplies(t *testing.T) {
	first := capped(t, tk.CacheDir(t), 1<<30, "first")
	second := capped(t, first.Config.Dir, 8<<20, "second")
	one, two := keep(t, first), keep(t, second)
	tk.Equal(t, "keepers", [2]bool{one.Active(), two.Active()}, [2]bool{true, false})
	usage, err := first.Cache.Usage()
	tk.Check(t, err)
	tk.Equal(t, "cap in force", usage.Limits.MaxSize, 8<<20)

	one.Stop()
	tk.Eventually(t, "the other takes over", two.Active)
	for i := range 20 {
		f := rig.NewFile(fmt.Sprint(i), 1<<20)
		first.Misses(f)
		first.Hits(f)
	}
	if objects, _ := two.Culled(); objects == 0 {
		t.Fatal("the new keeper culled nothing")
	}
	tk.Equal(t, "warns that nobody culls", strings.Contains(first.Log()+second.Log(), "nobody culls"), false)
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

func TestSocket(t *testing.T) {
	dir := tk.CacheDir(t) + strings.Repeat("/a-long-name", 30)
	r, f := capped(t, dir, 0, "vol"), rig.NewFile("f", 100)
	_, err := devctl.Dial(dir)
	tk.Is(t, err, devctl.ErrNoKeeper)
	keep(t, r)
	client := dial(t, r)
	do := func(line string) error { return client.Do(t.Context(), line) }
	info, err := os.Stat(dir + "/cachefilesd-go.sock")
	tk.Check(t, err)
	tk.Equal(t, "mode of the socket", info.Mode().Perm(), 0o600)

	c := r.Acquire(f)
	tk.Check(t, c.Use())
	r.ReadVia(c, f)
	tk.Check(t, r.Cache.Sync())
	blob := strings.TrimPrefix(r.OnlyBlob(), dir+"/")
	outside := tk.Scratch(t)
	tk.WriteFile(t, outside+"/Dx", nil)
	tk.Check(t, os.Symlink(outside, dir+"/cache/Ilink"))
	for line, want := range map[string]error{
		"inuse " + blob: unix.EBUSY, "cull " + blob: unix.EBUSY, "cull " + filepath.Dir(blob): unix.EBUSY,
		"cull cache/Ivol": unix.EBUSY, "cull cache": unix.EBUSY, "cull graveyard": unix.EBUSY, "cull cache/Inone": unix.ENOENT,
		"cull cache/Ilink/Dx": unix.EPERM, "inuse cache/Ilink/Dx": unix.EPERM, "cull cachefilesd-go.format": unix.EPERM,
		"cull cache/../CACHEDIR.TAG": unix.EINVAL, "cull " + outside + "/Dx": unix.EINVAL, "cull": unix.EINVAL,
		"dir /x": unix.EEXIST, "bind": unix.EBUSY, "bcull 50%": unix.EINVAL, "bogus": unix.EOPNOTSUPP,
	} {
		t.Run(line[:min(len(line), 30)], func(t *testing.T) { tk.Is(t, do(line), want) })
	}
	tk.ReadFile(t, outside+"/Dx")

	tk.Check(t, c.Unuse())
	tk.Check(t, c.Relinquish(false))
	tk.Eventually(t, "the blob is out of use", func() bool { return do("inuse "+blob) == nil })
	tk.Check(t, do("cull "+blob))
	r.Misses(f)
}

func TestChangedLimitsApplyAtOnce(t *testing.T) {
	r := rig.On(t, cache.Config{Dir: tk.NewLoop(t, "ext4", 64<<20).Dir}, "vol")
	keep(t, r)
	r.Misses(rig.NewFile("f", 20<<20))
	tk.Check(t, r.Cache.Sync())
	client := dial(t, r)
	before, err := client.State(t.Context())
	tk.Check(t, err)
	tk.Check(t, client.Do(t.Context(), "brun 70%"))
	tk.Check(t, client.Do(t.Context(), "bcull 65%"))
	after, err := client.State(t.Context())
	tk.Check(t, err)
	tk.Equal(t, "brun", after.BRun, before.BRun*10)
	tk.Eventually(t, "the blob is culled", func() bool { return names(t, r) == "" })
}
