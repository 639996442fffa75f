package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// asks returns how many requests of the given kinds, or of all, action makes.
func (s *server) asks(action func(), kinds ...spyfs.Op) int {
	before := s.Count(kinds...)
	action()
	return int(s.Count(kinds...) - before)
}

func atMost(t *testing.T, what string, got, limit int) {
	t.Helper()
	if got > limit {
		t.Fatalf("%s: %d, want at most %d", what, got, limit)
	}
}

// settled waits until the times of what has been changed are sure to move at the next change.
func settled() { time.Sleep(2 * source.FineTick) }

func TestWalkForNamesStatsNoFile(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	tk.Shell(t, s.root, "mkdir -p d{0..9}/e; touch d{0..9}/{,e/}f{0..29}")
	s.SetHook(func(_ spyfs.Op, name string) syscall.Errno {
		if strings.HasPrefix(name, "f") {
			t.Errorf("%s was asked about", name)
		}
		return 0
	})
	m := tk.NewMount(t, s.Dir)
	tk.Equal(t, "names", tk.Shell(t, m.Dir, "find . -name 'f*' | wc -l"), "600\n")
}

func TestListingIsKeptWhileItsFolderIsUnchanged(t *testing.T) {
	for _, coarse := range []bool{false, true} {
		s := newServer(t, spyfs.Options{WholeSeconds: coarse, Timeout: time.Hour})
		s.put("d/a", 1)
		settled()
		m := tk.NewMount(t, s.Dir)
		m.Lists("d", "a")
		tk.Equal(t, "it is listed again", s.asks(func() { m.Lists("d", "a") }, spyfs.List) > 0, coarse)
		held := tk.Open(t, m.Path("d"), os.O_RDONLY)
		_, err := held.Readdirnames(0)
		tk.Check(t, err)
		for i := range 20 {
			name := fmt.Sprint("b", i)
			tk.Shell(t, s.root, "touch -r d time; mv d/* d/"+name+"; touch -r time d")
			if _, err := held.Seek(0, 0); i%2 == 0 {
				names, readErr := held.Readdirnames(0)
				tk.Equal(t, "after a rewind", fmt.Sprint(names, err, readErr), "["+name+"] <nil> <nil>")
				settled()
			}
			m.Lists("d", name)
		}
	}
}

func TestMissingNamesAreAnsweredFromAListing(t *testing.T) {
	probe := func(m *tk.Mount, prefix string) func() {
		return func() {
			for i := range 50 {
				isMissing(t, m.Path(fmt.Sprint("d/", prefix, i)))
			}
		}
	}
	s := newServer(t, spyfs.Options{Timeout: time.Hour})
	s.put("d/Here", 1)
	settled()
	for _, flag := range []string{"--cto", "--negative-timeout=0", "--read-only"} {
		m := tk.NewMount(t, s.Dir, "--cache=always", flag)
		m.Lists("d", "Here")
		probe(m, "a")()
		tk.Equal(t, "the source is asked with "+flag, s.asks(probe(m, "b"), spyfs.Lookup) > 0, flag != "--read-only")
		for _, name := range []string{"here", "Here.", ".zfs", "HERE~1", "é"} { // some servers have these
			tk.Equal(t, "the source is asked about "+name, s.asks(func() { isMissing(t, m.Path("d/"+name)) }, spyfs.Lookup) > 0, true)
		}
		s.put("d/new", 0)
		tk.MustCLI(t, "evict", m.Dir)
		m.Reads("d/new", "")
		tk.Check(t, os.Remove(s.root+"/d/new"))
	}
	m := tk.NewMount(t, s.Dir, "--cache=always")
	m.Lists("d", "Here")
	probe(m, "a")()
	m.Write("d/ours", "x")
	m.Reads("d/ours", "x")
	m.Lists("d", "Here", "ours")
	probe(m, "b")()
	s.put("d/theirs", 0)
	tk.Eventually(t, "another client's file shows", func() bool { return exists(m.Path("d/theirs")) })
}

// together makes the requests of a kind about the files f10 and up wait until count of them do.
func (s *server) together(kind spyfs.Op, count int) (met func() bool) {
	var mu sync.Mutex
	waiting, all := 0, make(chan struct{})
	timeout := time.AfterFunc(5*time.Second, func() { s.SetHook(nil) })
	s.SetHook(func(op spyfs.Op, name string) syscall.Errno {
		if op == kind && len(name) == 3 && name[0] == 'f' {
			mu.Lock()
			if waiting++; waiting == count {
				close(all)
			}
			mu.Unlock()
			select {
			case <-all:
			case <-time.After(5 * time.Second):
			}
		}
		return 0
	})
	return timeout.Stop
}

func TestAttributesAreAskedForInParallel(t *testing.T) {
	for name, walk := range map[string]string{
		"listed":   "ls -l d",
		"in order": "stat d/f{0..39}",
		"known":    "stat d/f{3,1,7,5,22,13,38,10,31,17,25}",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newServer(t, spyfs.Options{})
			s.folderOf(40)
			m := tk.NewMount(t, s.Dir, "--cto=false")
			switch name {
			case "known":
				tk.Shell(t, m.Dir, walk)
				time.Sleep(1100 * time.Millisecond)
			case "listed": // its first entries, whichever those are, must get through
				tk.Shell(t, s.root, "for i in {100..110}; do touch d/g$i; done")
				walk = "ls d; stat d/g10{0,5} d/f{39..10}"
			}
			met := s.together(spyfs.GetAttr, 4)
			if name != "known" {
				met()
				met = s.together(spyfs.Lookup, 4)
			}
			tk.Shell(t, m.Dir, walk)
			tk.Equal(t, "four were under way at once", met(), true)
		})
	}
}

func TestSecondLongListingAsksNothing(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	s.folderOf(100)
	tk.Check(t, unix.Setxattr(s.root+"/d/f0", "user.a", []byte("1"), 0))
	m := tk.NewMount(t, s.Dir, "--cache=always")
	value := func() string {
		return tk.Shell(t, m.Dir, "ls -l d >/dev/null; "+tk.Need(t, "getfattr")+" -d --only-values d/f0")
	}
	tk.Equal(t, "value", value(), "1")
	tk.Check(t, unix.Setxattr(s.root+"/d/f0", "user.a", []byte("2"), 0))
	tk.Eventually(t, "nothing is asked", func() bool { return s.asks(func() { tk.Equal(t, "value", value(), "1") }) == 0 })
	tk.MustCLI(t, "evict", m.Path("d/f0"))
	tk.Equal(t, "after an eviction", value(), "2")
	tk.Check(t, unix.Setxattr(m.Path("d/f0"), "user.a", []byte("3"), 0))
	tk.Equal(t, "after our own change", value(), "3")
}

func TestShuffledOpensListEachFolderOnceAtMost(t *testing.T) {
	const folders, files = 4, 300
	s := newServer(t, spyfs.Options{Timeout: time.Hour})
	tk.Shell(t, s.root, "mkdir d{0..3}; touch d{0..3}/f{0..299}")
	settled()
	m, r := tk.NewMount(t, s.Dir), rand.New(rand.NewPCG(1, 1))
	one := s.asks(func() { tk.Names(t, s.Dir+"/d0") }, spyfs.List)
	atMost(t, "requests for listings", s.asks(func() {
		for range 600 {
			m.Reads(fmt.Sprintf("d%d/f%d", r.IntN(folders), r.IntN(files)), "")
		}
	}, spyfs.List), folders*one)
}

func TestGitStatusReadsNoFile(t *testing.T) {
	s := newServer(t, spyfs.Options{Timeout: time.Second, ListsAttrs: true})
	s.folderOf(100)
	tk.Shell(t, s.root, tk.Need(t, "git")+" init -q; git add .")
	m := tk.NewMount(t, s.Dir)
	atMost(t, "opens", s.asks(func() { tk.Shell(t, m.Dir, "git --no-optional-locks status -s") }, spyfs.Open), 40)
}

func TestWarmOpenWaitsForOneRoundTrip(t *testing.T) {
	s := newServer(t, spyfs.Options{Timeout: time.Hour})
	data := s.put("f10", 1000)
	m := tk.NewMount(t, s.Dir, "--attr-timeout=1h", "--entry-timeout=1h")
	tk.Open(t, m.Path("f10"), unix.O_PATH) // or the kernel may forget the file, and its next open be a first one
	m.Reads("f10", data)
	m.AwaitBlobs(1)
	stat := make(chan struct{})
	arrived := sync.OnceFunc(func() { close(stat) })
	s.SetHook(func(op spyfs.Op, _ string) syscall.Errno {
		if op == spyfs.GetAttr {
			arrived()
		}
		if op == spyfs.Open && !tasks.Wait(stat, 5*time.Second) {
			t.Error("the stat waits for the open")
		}
		return 0
	})
	s.fetches(0, func() { m.Reads("f10", data) })
}

func TestMemoryLimitMakesTheKernelForget(t *testing.T) {
	tk.Slow(t)
	const folders = 40
	src, name := tk.Scratch(t), strings.Repeat("n", 240)
	tk.Shell(t, src, fmt.Sprintf("for d in {1..%d}; do mkdir $d; (cd $d; touch %s{1000..2999}); done", folders, name))
	data := put(t, src+"/held", 1000)
	m := (&tk.Mount{T: t, Source: src, Command: []string{tk.StaticBinary(t)}, Flags: []string{"--cache=always", "--max-memory=64M", "--debug"}}).Start()
	held := tk.Open(t, m.Path("held"), os.O_RDONLY)
	const numbers = "find %s -type f -printf '%%i %%s %%p\\n' | sort | cksum"
	tk.Equal(t, "the files", tk.Shell(t, m.Dir, fmt.Sprintf(numbers, ".")), tk.Shell(t, src, fmt.Sprintf(numbers, ".")))
	m.Await("asked the kernel to forget")
	tk.Equal(t, "some again", tk.Shell(t, m.Dir, fmt.Sprintf(numbers, "1 2")), tk.Shell(t, src, fmt.Sprintf(numbers, "1 2")))
	tk.Equal(t, "a file that was held", readAt(t, held, 0, 1000), data)
}

func TestExclusiveCreateSoonSeesADeleteAfterASweep(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	s.folderOf(20)
	m := tk.NewMount(t, s.Dir, "--entry-timeout=1h", "--attr-timeout=1h")
	before := s.Count(spyfs.Lookup)
	tk.Shell(t, m.Dir, "ls d; stat d/f{0,1}")
	tk.Eventually(t, "all have been looked up ahead", func() bool { return s.Count(spyfs.Lookup)-before > 40 })
	time.Sleep(500 * time.Millisecond)
	for i := 2; i < 20; i++ {
		name := fmt.Sprint("/d/f", i)
		tk.Check(t, os.Remove(s.root+name))
		tk.Check(t, tk.Open(t, m.Dir+name, os.O_WRONLY|os.O_CREATE|os.O_EXCL).Close())
	}
}
