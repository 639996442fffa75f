package cache_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

func acquire(t *testing.T, r *cache.Registry, tag string) *cache.Cache {
	t.Helper()
	c, err := r.Acquire(tag)
	tk.Check(t, err)
	return c
}

func TestTagMatching(t *testing.T) {
	t.Run("a backend names the unnamed cache", func(t *testing.T) {
		var r cache.Registry
		client := r.Lookup("")
		tk.Equal(t, "cache", acquire(t, &r, "a"), client)
		tk.Equal(t, "tag", client.Tag(), "a")
	})
	t.Run("a backend prefers its own name", func(t *testing.T) {
		var r cache.Registry
		unnamed, named := r.Lookup(""), r.Lookup("a")
		tk.Equal(t, "a client's name matched the unnamed cache", named == unnamed, false)
		tk.Equal(t, "cache", acquire(t, &r, "a"), named)
		tk.Equal(t, "no name prefers no name", r.Lookup(""), unnamed)
	})
	t.Run("no name takes the first named", func(t *testing.T) {
		var r cache.Registry
		first := r.Lookup("a")
		r.Lookup("b")
		tk.Equal(t, "client", r.Lookup(""), first)
		tk.Equal(t, "backend", acquire(t, &r, ""), first)
		tk.Equal(t, "tag", first.Tag(), "a")
	})
	t.Run("one backend at a time", func(t *testing.T) {
		var r cache.Registry
		c := acquire(t, &r, "a")
		_, err := r.Acquire("a")
		tk.Is(t, err, cache.ErrBusy)
		tk.Check(t, c.Relinquish())
		tk.Equal(t, "a cache that nobody holds was kept", acquire(t, &r, "a") == c, false)
	})
}

func TestIllegalTransitions(t *testing.T) {
	var r cache.Registry
	cfg := cache.Config{Dir: tk.CacheDir(t)}
	c := r.Lookup("a")
	tk.Is(t, c.Bind(cfg), cache.ErrState)
	acquire(t, &r, "a")
	tk.Is(t, c.Withdraw(), cache.ErrState)
	tk.Is(t, c.Fail(unix.EIO), cache.ErrState)
	tk.Check(t, c.Bind(cfg))
	tk.Is(t, c.Bind(cfg), cache.ErrState)
	tk.Is(t, c.Relinquish(), cache.ErrState)
	tk.Check(t, c.Withdraw())
	tk.Equal(t, "state", c.State(), cache.Withdrawn)
	tk.Is(t, c.Sync(), cache.ErrOutOfService)
	tk.Is(t, c.Withdraw(), cache.ErrState)
	tk.Check(t, c.Relinquish())
	tk.Equal(t, "state", c.State(), cache.NotPresent)
}

func TestVolumeCachesOnlyWhileBound(t *testing.T) {
	var registry cache.Registry
	r := &rig.Rig{T: t, Cache: registry.Lookup("")}
	var err error
	r.Volume, err = volume.Acquire(r.Cache, "early", nil)
	tk.Check(t, err)
	f, cfg := rig.NewFile("f", 1000), cache.Config{Dir: tk.CacheDir(t), Limits: rig.Lenient}
	r.Misses(f)

	tk.Check(t, acquire(t, &registry, "a").Bind(cfg))
	r.Misses(f)
	r.Hits(f)
	tk.Check(t, r.Cache.Close())
	r.Misses(f)

	tk.Check(t, acquire(t, &registry, "a").Bind(cfg))
	r.Hits(f)
	r.Stop()
}

func TestIOErrorAndRecovery(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 1000)
	r.Misses(f)
	tk.Check(t, r.Cache.Sync())
	tk.Check(t, r.Cache.Fail(unix.EIO))
	tk.Eventually(t, "the cache is back", func() bool { return r.Cache.State() == cache.Active })
	r.Hits(f)
	tk.Equal(t, "lines that report the failure", strings.Count(r.Log(), "out of service"), 1)
	tk.Contains(t, r.Log(), "back in service")
}

func TestRootIsPrivate(t *testing.T) {
	r := rig.New(t)
	r.Misses(rig.NewFile("f", 1))
	tk.Check(t, r.Cache.Sync())
	seen := 0
	tk.Check(t, filepath.Walk(r.Config.Dir, func(path string, info fs.FileInfo, err error) error {
		if seen++; err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
	tk.Equal(t, "walked the fans", seen > 256, true)
	tk.Contains(t, strings.Join(tk.Names(t, r.Config.Dir), " "), "CACHEDIR.TAG", "cache ", "graveyard")
}

func TestBindRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		file, content string
		want          error
	}{
		"newer format":         {"cachefilesd-go.format", "cachefilesd-go format 3\n", cache.ErrFormat},
		"damaged format":       {"cachefilesd-go.format", "?", cache.ErrFormat},
		"another cache folder": {"cache/apt/pkgcache.bin", "x", cache.ErrFormat},
		"another graveyard":    {"graveyard/notes.txt", "x", cache.ErrFormat},
	} {
		t.Run(name, func(t *testing.T) {
			dir := tk.CacheDir(t)
			tk.WriteFile(t, filepath.Join(dir, c.file), []byte(c.content))
			before := tk.Run(t, "find", dir)
			_, err := cache.Open(cache.Config{Dir: dir})
			tk.Is(t, err, c.want)
			tk.Equal(t, "files", tk.Run(t, "find", dir), before)
		})
	}
	_, err := cache.Open(cache.Config{Dir: t.TempDir(), Limits: cache.Limits{Blocks: cache.Watermarks{Run: 5, Cull: 5}}})
	tk.Is(t, err, cache.ErrLimits)
}

func TestSharedRootGetsNoBackupTag(t *testing.T) {
	dir := tk.CacheDir(t)
	tk.WriteFile(t, dir+"/thesis.tex", []byte("mine"))
	rig.On(t, cache.Config{Dir: dir}, "vol")
	if _, err := os.Stat(dir + "/CACHEDIR.TAG"); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a backup would skip the other files: %v", err)
	}
}

func TestFilesystemWithoutXattrs(t *testing.T) {
	tk.NeedRoot(t)
	dir := tk.Scratch(t)
	tk.Check(t, unix.Mount("none", dir, "ramfs", 0, ""))
	_, err := cache.Open(cache.Config{Dir: dir})
	tk.Is(t, err, cache.ErrUnsupported)
	tk.Contains(t, err.Error(), dir, "no user xattrs", "use ext4")
}

func TestOneProcessTooManyRunsUncached(t *testing.T) {
	first := rig.New(t)
	top, err := disk.OpenRoot(first.Config.Dir, false)
	tk.Check(t, err)
	defer top.Close()
	var last *usage.Ledger
	for range usage.MaxProcesses - 1 {
		last, err = usage.Join(top, usage.DefaultLimits(), usage.Tool)
		tk.Check(t, err)
		defer last.Close()
	}
	r, f := rig.On(t, first.Config, "another"), rig.NewFile("f", 100)
	r.Misses(f)
	r.Misses(f)
	tk.Contains(t, r.Log(), "168 other processes use it")
	last.Close()
	tk.Eventually(t, "it caches once one has gone", func() bool { return r.Read(f) == 0 })
}
