// Package soak kills the program and cuts its cache's power while it works.
// "make soak" runs the full counts; a plain test run does a seeded slice.
package soak

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

var (
	kills = flag.Int("soak.kills", 8, "how often to kill -9, on each filesystem")
	cuts  = flag.Int("soak.cuts", 4, "how often to cut the power, on each filesystem")
	seed  = flag.Uint64("soak.seed", 1, "seed of the load and of the moments")
)

func TestMain(m *testing.M) { tk.Main(m) }

const (
	smallFiles, largeFiles, swappedFiles, editedFiles = 60, 4, 3, 3
	largeSize                                         = 5 << 20
)

// content returns a file that checks itself: its first 8 bytes say what the rest is.
func content(id uint64, size int) []byte {
	return append(binary.BigEndian.AppendUint64(nil, id), tk.Bytes(id, size-8)...)
}

type harness struct {
	t       *testing.T
	program string
	loop    *tk.Loop
	store   string
	spy     *spyfs.FS
	fixed   map[string][]byte
	mounts  [2]*tk.Mount // the second only brings a small cap, and may be the keeper
	random  *rand.Rand

	reads, writes, hits atomic.Int64
	passedThrough       int64 // opens
}

func newHarness(t *testing.T, program, fstype string) *harness {
	t.Helper()
	h := &harness{
		t: t, program: program, loop: tk.NewLoop(t, fstype, 320<<20), store: tk.Scratch(t),
		fixed: map[string][]byte{"witness": content(0, 700_000)}, random: rand.New(rand.NewPCG(*seed, 0)),
	}
	for i := range smallFiles {
		h.fixed[fmt.Sprint("small", i)] = content(uint64(1+i), 8+i*4001)
	}
	for i := range largeFiles {
		h.fixed[fmt.Sprint("large", i)] = content(uint64(1000+i), largeSize)
	}
	for name, data := range h.fixed {
		tk.WriteFile(t, h.store+"/"+name, data)
	}
	for i := range swappedFiles {
		tk.WriteFile(t, fmt.Sprint(h.store, "/swapped", i), content(7, 300_000))
	}
	h.spy = tk.NewSpy(t, h.store, spyfs.Options{})
	for i, source := range []string{h.spy.Dir, tk.Scratch(t)} {
		h.mounts[i] = &tk.Mount{T: t, Source: source, Dir: tk.Scratch(t) + "/mnt", CacheDir: h.loop.Dir + "/root", Command: []string{program}}
	}
	h.mounts[1].Flags = []string{"--max-size=16M"}
	m := h.mounts[0].Start()
	m.Reads("witness", string(h.fixed["witness"]))
	tk.Run(t, program, "pin", m.Path("witness"))
	m.Stop()
	tk.Run(t, "sync", "-f", h.loop.Dir)
	return h
}

// step does one random thing through the mount. It returns wrong bytes as a
// violation, and an error of the call apart from that.
func (h *harness) step(r *rand.Rand, writer bool) (violation, err error) {
	m := h.mounts[0]
	switch dice := r.IntN(10); {
	case writer:
		return nil, h.write(r)
	case dice < 2:
		got, err := os.ReadFile(m.Path(fmt.Sprint("swapped", r.IntN(swappedFiles))))
		if err == nil && (len(got) != 300_000 || !bytes.Equal(got, content(binary.BigEndian.Uint64(got), len(got)))) {
			violation = errors.New("a file that is replaced whole read as none of its versions")
		}
		return violation, err
	case dice < 6:
		return h.check(fmt.Sprint("small", r.IntN(smallFiles)), 0, largeSize)
	}
	return h.check(fmt.Sprint("large", r.IntN(largeFiles)), r.IntN(largeSize), 1+r.IntN(1<<20))
}

func (h *harness) check(name string, off, size int) (violation, err error) {
	f, err := os.Open(h.mounts[0].Path(name))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	want := h.fixed[name][off:min(off+size, len(h.fixed[name]))]
	got := make([]byte, len(want))
	n, err := f.ReadAt(got, int64(off))
	if h.reads.Add(1); !bytes.Equal(got[:n], want[:n]) {
		violation = fmt.Errorf("%s gave wrong bytes among %d at %d", name, n, off)
	}
	return violation, err
}

func (h *harness) write(r *rand.Rand) error {
	h.writes.Add(1)
	path := h.mounts[0].Path(fmt.Sprint("edited", r.IntN(editedFiles)))
	if r.IntN(4) == 0 { // another client's change, which invalidates
		err := os.WriteFile(h.store+"/next", content(r.Uint64(), 300_000), 0o644)
		return errors.Join(err, os.Rename(h.store+"/next", fmt.Sprint(h.store, "/swapped", r.IntN(swappedFiles))))
	}
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	if r.IntN(4) == 0 {
		err = f.Truncate(int64(r.IntN(1 << 20)))
	} else {
		_, err = f.WriteAt(tk.Bytes(r.Uint64(), 1+r.IntN(400_000)), int64(r.IntN(600_000)))
	}
	defer time.Sleep(time.Duration(r.IntN(20)) * time.Millisecond) // so that some of it gets committed
	return errors.Join(err, f.Close())
}

// crash loads the running mount, and ends it at a random moment.
func (h *harness) crash(cut bool) (violation error) {
	var ending, ended atomic.Bool
	var mu sync.Mutex
	var load sync.WaitGroup
	h.mounts[1].Start()
	for i := range 4 {
		r := rand.New(rand.NewPCG(h.random.Uint64(), 0))
		load.Go(func() {
			for !ended.Load() {
				wrong, err := h.step(r, i == 0)
				if ending.Load() {
					err = nil
				}
				mu.Lock()
				violation = errors.Join(violation, wrong, err)
				mu.Unlock()
			}
		})
	}
	time.Sleep(time.Duration(h.random.IntN(400)) * time.Millisecond)
	if ending.Store(true); cut {
		h.loop.CutPower()
	}
	for _, m := range h.mounts {
		m.Kill()
	}
	ended.Store(true)
	load.Wait()
	if cut {
		tk.Unmount(h.t, h.mounts[0].Dir) // a dead mount holds on to its passthrough files
		h.loop.Unmount()
		h.loop.Mount()
	}
	return violation
}

// recover starts again with no cap, so that nothing is culled under the checks.
func (h *harness) recover() error {
	t, m := h.t, h.mounts[0]
	passthrough := h.random.IntN(2) == 0
	if m.Flags = nil; passthrough {
		m.Flags = []string{"--passthrough"}
	}
	m.Start()
	c, err := cache.Open(cache.Config{Dir: m.CacheDir, Logger: slog.New(slog.DiscardHandler)})
	tk.Check(t, err)
	tk.Eventually(t, "the count of use is true", func() bool {
		usage, err := c.Usage()
		return err == nil && usage.Bytes == tk.Allocated(t, m.CacheDir)
	})
	tk.Check(t, c.Close())

	committed := []string{"witness"}
	for _, path := range tk.Blobs(t, m.CacheDir) {
		if name := filepath.Base(path)[1:]; strings.HasPrefix(name, "small") {
			committed = append(committed, name)
		}
	}
	var missed atomic.Pointer[string] // other files may be fetched ahead meanwhile
	h.spy.SetHook(func(op spyfs.Op, name string) syscall.Errno {
		if op == spyfs.Read && slices.Contains(committed, name) {
			missed.Store(&name)
		}
		return 0
	})
	defer h.spy.SetHook(nil)
	for _, name := range committed {
		if wrong, err := h.check(name, 0, largeSize); wrong != nil || err != nil {
			return errors.Join(wrong, err)
		}
	}
	if h.hits.Add(int64(len(committed))); missed.Load() != nil {
		return fmt.Errorf("%s was committed, and did not hit", *missed.Load())
	}
	if passthrough {
		h.passedThrough += m.PassthroughOpens()
	}
	names := []string{fmt.Sprint("edited", h.random.IntN(editedFiles)), fmt.Sprint("swapped", h.random.IntN(swappedFiles))}
	for _, name := range append(names, fmt.Sprint("large", h.random.IntN(largeFiles))) {
		want, _ := os.ReadFile(h.store + "/" + name)
		if got, _ := os.ReadFile(m.Path(name)); !bytes.Equal(got, want) {
			return fmt.Errorf("%s gave wrong bytes", name)
		}
	}
	return nil
}

// crashes returns, in a random order, whether each is a power cut.
func crashes(r *rand.Rand, kills, cuts int) []bool {
	all := append(make([]bool, kills), slices.Repeat([]bool{true}, cuts)...)
	r.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	return all
}

func (h *harness) run(kills, cuts int) error {
	for _, cut := range crashes(h.random, kills, cuts) {
		if err := h.recover(); err != nil {
			return err
		}
		if err := h.crash(cut); err != nil {
			return err
		}
	}
	return h.recover()
}

func TestSoak(t *testing.T) {
	tk.Slow(t)
	for _, fstype := range []string{"ext4", "xfs"} {
		t.Run(fstype, func(t *testing.T) {
			t.Parallel()
			h := newHarness(t, tk.StaticBinary(t), fstype)
			tk.Check(t, h.run(*kills, *cuts))
			h.mounts[0].Stop()
			tk.Equal(t, "some opens were in passthrough", h.passedThrough > 0, true)
			tk.Equal(t, "graves", len(tk.Names(t, h.loop.Dir+"/root/graveyard")), 0)
			tk.Equal(t, "strays", tk.Shell(t, h.loop.Dir, "find root/cache -type f ! -name 'D*' ! -name Spins"), "")
			t.Logf("%d kills, %d power cuts: %d reads checked, %d writes, %d committed files hit",
				*kills, *cuts, h.reads.Load(), h.writes.Load(), h.hits.Load())
		})
	}
}

// TestSoakCanFail builds the program without one safeguard, and expects the harness to notice.
func TestSoakCanFail(t *testing.T) {
	tk.Slow(t)
	for name, edits := range map[string][]string{
		"no sync before commit":     {"commit.go", "d.file.SyncData()", "nil", "d.file.Sync()", "error(nil)", "d.file.StartSync()", ""},
		"no listing until the next": {"whole.go", "	if err := v.Delete(key, false)", "	v.Invalidate(key)\n	if err := v.Delete(key, true)"},
		"no record check":           {"load.go", "err = b.distrustHoles()", "for i := range granulesIn(h.size) { b.granules.set(i, granule{status: good}) }"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			original, err := filepath.Abs("../../internal/store/" + edits[0])
			tk.Check(t, err)
			text := string(tk.ReadFile(t, original))
			for i := 1; i < len(edits); i += 2 {
				tk.Contains(t, text, edits[i])
			}
			tk.WriteFile(t, dir+"/mutant.go", []byte(strings.NewReplacer(edits[1:]...).Replace(text)))
			overlay, err := json.Marshal(map[string]map[string]string{"Replace": {original: dir + "/mutant.go"}})
			tk.Check(t, err)
			tk.WriteFile(t, dir+"/overlay", overlay)
			tk.Run(t, "env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-overlay", dir+"/overlay", "-o", dir+"/mutant", "../../cmd/cachefilesd-go")
			if edits[0] == "whole.go" {
				err = newListingHarness(t, dir+"/mutant", "ext4").run(60, 0)
			} else {
				err = newHarness(t, dir+"/mutant", "ext4").run(0, 60)
			}
			if err == nil {
				t.Fatal("the harness noticed nothing")
			}
			t.Log("noticed:", strings.SplitN(err.Error(), "\n", 2)[0])
		})
	}
}
