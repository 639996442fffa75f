package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// folderOf puts count files of 1,000 bytes in d, and returns their names in order.
func (s *server) folderOf(count int) (names []string, data map[string]string) {
	data = map[string]string{}
	for i := range count {
		names = append(names, fmt.Sprint("d/f", i))
		data[names[i]] = s.put(names[i], 1000)
	}
	return names, data
}

func TestFolderIsFetchedAheadOnlyWhileReadInOrder(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	names, data := s.folderOf(600)
	m := tk.NewMount(t, s.Dir)
	for _, name := range names[:10] {
		m.Reads(name, data[name])
	}
	tk.Eventually(t, "files that were not opened are fetched", func() bool { return s.BytesRead() >= 30*1000 })
	m.Restart()
	if fetched := s.BytesRead(); fetched > 50*1000 {
		t.Fatalf("ten opens fetched %d bytes", fetched)
	}
	s.fetches(40*1000, func() {
		for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(500)[:40] {
			m.Reads(names[100+i], data[names[100+i]])
		}
		for range 20 {
			m.Reads(names[0], data[names[0]])
		}
		m.Restart()
	})
	for _, name := range names {
		m.Reads(name, data[name])
	}
	tk.Equal(t, "bytes fetched in all", s.BytesRead(), 600*1000)
}

func TestWarmOpenIsOneOpenAndOneStat(t *testing.T) {
	s := newServer(t, spyfs.Options{Timeout: time.Hour}) // so that the source's own look-ups do not count
	names, data := s.folderOf(50)
	m := tk.NewMount(t, s.Dir, "--entry-timeout=0", "--dir-entry-timeout=1h", "--attr-timeout=1h")
	readAll := func() {
		for _, name := range names {
			m.Reads(name, data[name])
		}
	}
	readAll()
	m.AwaitBlobs(50)
	before, attrs := s.Count(), s.Count(spyfs.GetAttr)
	readAll()
	tk.Equal(t, "revalidations", s.Count(spyfs.GetAttr)-attrs, 50)
	tk.Equal(t, "requests", s.Count()-before, 2*50)
}

func TestWarmReadOnlyTreeNeedsNoRequest(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	names, data := s.folderOf(200)
	large := s.put("large", 5<<20)
	tk.Check(t, os.Symlink("d/f1", s.root+"/link"))
	m := tk.NewMount(t, s.Dir, "--cache=always", "--read-only")
	readAll := func() {
		tk.Equal(t, "names", len(tk.Names(t, m.Path("d"))), 200)
		for _, name := range names {
			m.Reads(name, data[name])
		}
		m.Reads("large", large)
		m.Reads("link", data["d/f1"])
	}
	s.fetches(200*1000+len(large), func() {
		readAll()
		whileStopped(t, m, readAll)
		m.Restart()
		readAll()
	})
}

func TestRandomReadsFetchNoMoreThanTheFile(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	data := s.put("f", 16<<20)
	m := tk.NewMount(t, s.Dir)
	f, r := tk.Open(t, m.Path("f"), os.O_RDONLY), rand.New(rand.NewPCG(1, 1))
	for i := range 2000 {
		off := r.IntN(len(data) - 4096)
		tk.Equal(t, "bytes", readAt(t, f, off, 4096), data[off:off+4096])
		if fetched := s.BytesRead(); fetched > int64(min(len(data), 2*granule*(i+1))) {
			t.Fatalf("%d reads fetched %d bytes", i+1, fetched)
		}
	}
}

func TestNamesOnlyListingStatsFewEntries(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	tk.Shell(t, s.root, "seq 5000 | xargs touch")
	m := tk.NewMount(t, s.Dir)
	tk.Equal(t, "names", strings.Count(tk.Run(t, "ls", m.Dir), "\n"), 5000)
	if asked := s.Count(spyfs.Lookup); asked > 128 {
		t.Fatalf("%d entries were looked up", asked)
	}
}

// The keeper's recount is held up at the cache's disk, and the read is not.
func TestFirstReadAfterACrashWaitsForNoScan(t *testing.T) {
	tk.Slow(t)
	loop, s := tk.NewLoop(t, "ext4", 128<<20, "-N", "40000"), newServer(t, spyfs.Options{})
	data := s.put("f", 1<<20)
	m := (&tk.Mount{T: t, Source: s.Dir, CacheDir: loop.Dir + "/root", Flags: []string{"--debug"}}).Start()
	m.Reads("f", data)
	m.AwaitBlobs(1)
	m.Kill()
	tk.Populate(t, m.CacheDir+"/cache/Iother", 2000)
	m.Command = []string{tk.Need(t, "strace"), "-D", "-f", "-qq", "-o", os.DevNull, "-P", m.CacheDir + "/cache/Iother",
		"-e", "trace=getdents64", "-e", "inject=getdents64:delay_enter=3s:when=1", tk.StaticBinary(t)}
	s.fetches(0, func() { m.Start().Reads("f", data) })
	tk.Equal(t, "the scan was over before the read", strings.Contains(m.Output(), "scanned"), false)
	m.Await("scanned the cache")
}

func TestBenchCommand(t *testing.T) {
	s, scratch := newServer(t, spyfs.Options{}), tk.ScratchWithXattrs(t)
	s.folderOf(20)
	s.put("large", 20<<20)
	const list = "find . -printf '%p %T@ %C@\n'"
	before := tk.Shell(t, s.root, list)
	tk.Contains(t, tk.MustCLI(t, "bench", s.Dir, "--cache-dir", scratch, "--size=4M"), "direct", "cold", "warm", "1 file, 4.0 MiB", "20 files")
	tk.Equal(t, "the source", tk.Shell(t, s.root, list), before)
	tk.Equal(t, "left behind", len(tk.Names(t, scratch)), 0)
	refuses(t, 1, []string{"bench", scratch}, "no file to read")
}
