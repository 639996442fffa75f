package culling_test

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/culling"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// A sweep is a client whose nth call to the disk fails.
type sweep struct {
	*rig.Rig
	files []*rig.File
}

// start opens the cache as a mount would. A start that fails is tried again.
func (s *sweep) start() {
	c, err := s.OpenCache()
	if err != nil {
		c, err = s.OpenCache()
	}
	tk.Check(s.T, err)
	s.Cache = c
	s.Volume, err = volume.Acquire(c, "vol", nil)
	tk.Check(s.T, err)
}

// stop may report the fault; it must not hang or leak.
func (s *sweep) stop() {
	_ = errors.Join(s.Volume.Relinquish(false), s.Cache.Close())
	s.Cache = nil
}

// work fills, commits, hits, writes, renames, invalidates and culls.
func (s *sweep) work() {
	s.start()
	for _, f := range s.files {
		s.Read(f)
	}
	s.stop()
	s.start()
	defer s.stop()
	defer culling.Keep(s.Cache).Stop()
	edited, replaced := s.files[0], s.files[1]
	c := s.Acquire(edited)
	tk.Check(s.T, errors.Join(c.Use(), c.PrepareWrite()))
	edited.Write([]byte("edit"), rig.Granule)
	tk.Check(s.T, c.Write([]byte("edit"), rig.Granule))
	edited.Resize(rig.Granule + 2)
	edited.Key = "renamed"
	tk.Check(s.T, errors.Join(c.Resize(edited.Size()), c.Update(edited.Aux()), c.Rename(edited.Key)))
	s.ReadVia(c, edited)
	tk.Check(s.T, errors.Join(c.Unuse(), c.Relinquish(false)))

	c = s.Acquire(replaced)
	s.ReadVia(c, replaced)
	replaced.Set(tk.Bytes(5, len(replaced.Data())))
	tk.Check(s.T, c.Invalidate(replaced.Aux(), replaced.Size()))
	s.ReadVia(c, replaced)
	tk.Check(s.T, c.Relinquish(false))
	_ = s.Cache.Sync()
	if client, err := devctl.Dial(s.Config.Dir); err == nil {
		for _, path := range tk.Blobs(s.T, s.Config.Dir) {
			if strings.HasSuffix(path, "Dculled") {
				_ = client.Do(s.T.Context(), "cull "+strings.TrimPrefix(path, s.Config.Dir+"/"))
			}
		}
		_ = client.Close()
	}
}

var everyFault = flag.Bool("sweep.all", false, "fail each call with each errno, not with one of them")

func TestEveryCallFailsInTurn(t *testing.T) {
	tk.Slow(t)
	r := rig.Faulty(t)
	r.Stop()
	for i, fault := range []error{unix.EIO, unix.ENOSPC, unix.EMFILE, disk.ErrShortCount} {
		// A call is known by its kind and how many of that kind came before, which
		// holds better than a plain count where goroutines overlap.
		calls := runSweep(t, r, "", 0, nil)
		failed := 0
		for op, count := range calls {
			for n := 1; n <= count && (op == "read" || op == "write" || !errors.Is(fault, disk.ErrShortCount)); n++ {
				if !*everyFault && n%3 != i && !errors.Is(fault, disk.ErrShortCount) {
					continue
				}
				t.Run(fmt.Sprint(fault, "/", op, "/", n), func(t *testing.T) { runSweep(t, r, op, n, fault) })
				failed++
			}
		}
		t.Logf("%v: %d calls of %d kinds failed in turn", fault, failed, len(calls))
		tk.Equal(t, "the workload reaches the seam", len(calls) > 15, true)
	}
}

func runSweep(t *testing.T, r *rig.Rig, failing string, nth int, fault error) (calls map[string]int) {
	t.Helper()
	parent := r.T
	defer func() { r.T = parent }()
	dir := r.Config.Dir
	tk.Check(t, os.RemoveAll(dir))
	r.T = t
	r.Start()
	s := &sweep{r, []*rig.File{
		rig.NewFile("edited", rig.Granule+10), rig.NewFile(strings.Repeat("companion", 400), 10), rig.NewFile("culled", 10),
	}}
	s.Stop()
	if failing == "mkdir" || failing == "" {
		tk.Check(t, os.RemoveAll(dir))
	}
	fans := map[string]bool{} // the others are only made and scanned, all alike
	for _, key := range []string{s.files[0].Key, s.files[1].Key, s.files[2].Key, "renamed"} {
		fans[layout.FanName(layout.FanOf(key))] = true
	}
	var mu sync.Mutex
	calls = map[string]int{}
	remove := r.Inject(func(op, path string) error {
		mu.Lock()
		defer mu.Unlock()
		if name := filepath.Base(path); name[0] == '@' && !fans[name] {
			return nil
		}
		if calls[op]++; op == failing && calls[op] == nth {
			return fault
		}
		return nil
	})
	defer remove()
	s.work()
	remove()

	tk.Eventually(t, "no descriptor is left", func() bool { return len(tk.OpenUnder(t, os.Getpid(), dir)) == 0 })
	s.Start()
	defer s.Stop()
	defer culling.Keep(s.Cache).Stop()
	for _, f := range s.files {
		s.Read(f)
		s.Hits(f)
	}
	s.CheckUsage()
	return calls
}
