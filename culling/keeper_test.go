package culling_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/culling"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
)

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
	tk.Eventually(t, "the blob is cut down", func() bool { return tk.Allocated(t, r.Config.Dir) < 16<<20 })
}

func maxSize(t *testing.T, r *rig.Rig) int64 {
	t.Helper()
	usage, err := r.Cache.Usage()
	tk.Check(t, err)
	return usage.Limits.MaxSize
}

func TestADaemonTakesTheRoleAndHandsItBack(t *testing.T) {
	client := capped(t, tk.CacheDir(t), 8<<20, "client")
	k, service := keep(t, client), capped(t, client.Config.Dir, 16<<20, "service")
	daemon, err := culling.KeepAsDaemon(t.Context(), service.Cache, culling.Options{})
	tk.Check(t, err)
	defer daemon.Stop()
	tk.Equal(t, "keepers", [2]bool{k.Active(), daemon.Active()}, [2]bool{false, true})
	tk.Equal(t, "cap", maxSize(t, client), 16<<20)
	_, err = culling.KeepAsDaemon(t.Context(), client.Cache, culling.Options{})
	tk.Is(t, err, unix.EBUSY)

	tk.Is(t, daemon.SetLimits(cache.Limits{MaxSize: 1}), cache.ErrLimits)
	tk.Check(t, daemon.SetLimits(cache.Limits{MaxSize: 32 << 20}))
	tk.Equal(t, "cap", maxSize(t, client), 32<<20)
	daemon.Stop()
	tk.Eventually(t, "the client is the keeper again", k.Active)
	tk.Equal(t, "cap", maxSize(t, client), 8<<20)
}

func TestAKeeperFollowsItsCacheThroughAnOutage(t *testing.T) {
	r := rig.Faulty(t)
	k := keep(t, r)
	restore := r.Inject(func(string, string) error { return unix.EIO })
	tk.Check(t, r.Cache.Fail(unix.EIO))
	tk.Eventually(t, "it has given the role up", func() bool { return !k.Active() })
	restore()
	tk.Eventually(t, "it is the keeper again", k.Active)
}

func TestAKeeperWithNoRoomForItsSocketKeepsItsRole(t *testing.T) {
	tk.Slow(t)
	tk.NeedRoot(t)
	t.Parallel()
	dir := tk.Scratch(t)
	tk.Check(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=64m,nr_inodes=800,mode=700"))
	t.Cleanup(func() { tk.Unmount(t, dir) })
	a, b := capped(t, dir+"/c", 0, "a"), capped(t, dir+"/c", 0, "b")
	keep(t, a).Stop()
	for n := 0; os.WriteFile(fmt.Sprint(dir, "/f", n), nil, 0o600) == nil; {
		n++
	}
	first := keep(t, a)
	keep(t, b)
	time.Sleep(7 * time.Second) // longer than a keeper may be without a socket
	tk.Equal(t, "it is replaced", strings.Contains(b.Log(), "replaced") || !first.Active(), false)
	tk.Shell(t, dir, "rm f*")
	tk.Eventually(t, "it has its socket", func() bool { _, err := os.Stat(dir + "/c/cachefilesd-go.sock"); return err == nil })
}
