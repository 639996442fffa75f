package soak

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// Each folder of the pinned tree has files that stay, and one token that is renamed all the time. So
// its listing is always being replaced, and must be whole after any crash.
var folders = []string{".", "top", "top/pinned", "top/pinned/a", "top/pinned/a/b"}

const staying = 40

type listingHarness struct {
	t      *testing.T
	loop   *tk.Loop
	store  string
	mount  *tk.Mount
	random *rand.Rand

	renames, saves, checked atomic.Int64
}

func newListingHarness(t *testing.T, program, fstype string) *listingHarness {
	t.Helper()
	h := &listingHarness{t: t, loop: tk.NewLoop(t, fstype, 320<<20), store: tk.Scratch(t) + "/store", random: rand.New(rand.NewPCG(*seed, 1))}
	for _, folder := range folders {
		tk.WriteFile(t, filepath.Join(h.store, folder, "token0"), nil)
		for i := range staying {
			tk.WriteFile(t, filepath.Join(h.store, folder, fmt.Sprint("file", i)), content(uint64(i), 100+i))
		}
	}
	h.mount = (&tk.Mount{T: t, Source: h.store, CacheDir: h.loop.Dir + "/root", Command: []string{program}, Flags: []string{"--offline"}}).Start()
	tk.Run(t, program, "pin", h.mount.Path("top/pinned"))
	h.mount.Stop()
	tk.Run(t, "sync", "-f", h.loop.Dir)
	return h
}

// crash has listings changed and saved, and ends the mount at a random moment.
func (h *listingHarness) crash(cut bool) {
	m := h.mount.Start()
	var ended atomic.Bool
	var load sync.WaitGroup
	r := rand.New(rand.NewPCG(h.random.Uint64(), 0))
	load.Go(func() {
		for !ended.Load() {
			folder := m.Path(folders[r.IntN(len(folders))])
			if tokens, _ := filepath.Glob(folder + "/token*"); len(tokens) == 1 && os.Rename(tokens[0], fmt.Sprint(folder, "/token", r.Uint64())) == nil {
				h.renames.Add(1)
			}
		}
	})
	load.Go(func() {
		for !ended.Load() {
			if exec.Command(m.Command[0], "warm", m.Path("top/pinned/file0")).Run() == nil {
				h.saves.Add(1)
			}
		}
	})
	if time.Sleep(time.Duration(h.random.IntN(400)) * time.Millisecond); cut {
		h.loop.CutPower()
	}
	m.Kill()
	ended.Store(true)
	load.Wait()
	if tk.Unmount(h.t, m.Dir); cut {
		h.loop.Unmount()
		h.loop.Mount()
	}
}

// checkOffline mounts without the source.
func (h *listingHarness) checkOffline() error {
	t, m := h.t, h.mount
	tk.Check(t, os.Rename(h.store, h.store+".away"))
	defer func() { tk.Check(t, os.Rename(h.store+".away", h.store)) }()
	m.Process = tk.Start(t, exec.Command(m.Command[0], "mount", m.Source, m.Dir, "--cache-dir", m.CacheDir, "--offline"))
	if tk.Eventually(t, "it has started", func() bool { return m.Exited() || strings.Contains(m.Output(), "mounted ") }); m.Exited() {
		return errors.New(m.Output())
	}
	defer m.Stop()
	for _, folder := range folders {
		entries, err := os.ReadDir(m.Path(folder))
		if err != nil {
			return err
		}
		count := func(prefix string) int {
			return len(slices.DeleteFunc(slices.Clone(entries), func(e os.DirEntry) bool { return !strings.HasPrefix(e.Name(), prefix) }))
		}
		if h.checked.Add(1); count("file") != staying || count("token") != 1 {
			return fmt.Errorf("%s lists %d files and %d tokens", folder, count("file"), count("token"))
		}
		for i := 0; i < staying && strings.HasPrefix(folder, "top/pinned"); i++ {
			if got, err := os.ReadFile(m.Path(fmt.Sprint(folder, "/file", i))); !slices.Equal(got, content(uint64(i), 100+i)) {
				return errors.Join(fmt.Errorf("%s/file%d is not as it was", folder, i), err)
			}
		}
	}
	c, err := cache.Open(cache.Config{Dir: m.CacheDir, Logger: slog.New(slog.DiscardHandler)})
	tk.Check(t, err)
	tk.Eventually(t, "the count of use is true", func() bool {
		usage, err := c.Usage()
		return err == nil && usage.Bytes == tk.Allocated(t, m.CacheDir)
	})
	return c.Close()
}

func (h *listingHarness) run(kills, cuts int) error {
	for _, cut := range crashes(h.random, kills, cuts) {
		h.crash(cut)
		if err := h.checkOffline(); err != nil {
			return err
		}
	}
	return nil
}

func TestSoakOfListings(t *testing.T) {
	tk.Slow(t)
	for _, fstype := range []string{"ext4", "xfs"} {
		t.Run(fstype, func(t *testing.T) {
			t.Parallel()
			h := newListingHarness(t, tk.StaticBinary(t), fstype)
			tk.Check(t, h.run(*kills, *cuts))
			tk.Contains(t, tk.MustCLI(t, "verify", "--cache-dir", h.mount.CacheDir), " 0 bad")
			tk.Equal(t, "listings were saved under load", h.saves.Load() > 0 && h.renames.Load() > 0, true)
			t.Logf("%d kills, %d power cuts: %d renames, %d saves, %d listings checked", *kills, *cuts, h.renames.Load(), h.saves.Load(), h.checked.Load())
		})
	}
}
