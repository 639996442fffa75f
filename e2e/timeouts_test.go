package e2e

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

func sizeOf(t *testing.T, path string) int64 {
	t.Helper()
	info, err := os.Stat(path)
	tk.Check(t, err)
	return info.Size()
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func TestAlwaysTrustsWhatItHasSeen(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	data := s.put("f", 1000)
	m := tk.NewMount(t, s.Dir, "--cache", "always")
	m.Reads("f", data)
	m.AwaitBlobs(1)
	s.put("f", 2000)
	before := s.Count()
	m.Reads("f", data)
	tk.Equal(t, "requests", s.Count()-before, 0)
	m.Write("g", "own writes show")
	m.Reads("g", "own writes show")
}

func TestTimeoutsAreSeparate(t *testing.T) {
	for _, c := range []struct {
		flags                     []string
		size, file, dir, negative bool // whether each change shows at once
	}{
		{[]string{"--cache=none"}, true, true, true, true},
		{[]string{"--cache=always"}, false, false, false, true},
		{[]string{"--cache=always", "--negative-timeout=1h"}, false, false, false, false},
		{[]string{"--cache=always", "--attr-timeout=0"}, true, true, true, true},
		{[]string{"--cache=always", "--entry-timeout=0"}, true, true, false, true},
		{[]string{"--cache=always", "--dir-entry-timeout", "0"}, false, false, true, true},
		{[]string{"--cache=always", "--negative-timeout=1h", "--rule", "*.index=0", "--rule", "log*=0"}, true, false, false, true},
	} {
		t.Run(fmt.Sprint(c.flags), func(t *testing.T) {
			src := tk.Scratch(t)
			m := tk.NewMount(t, src, c.flags...)
			look := func() [4]bool {
				return [4]bool{sizeOf(t, m.Path("a.index")) > 0, !exists(m.Path("file")), !exists(m.Path("dir")), exists(m.Path("log1"))}
			}
			tk.Shell(t, src, "touch a.index file; mkdir dir")
			tk.Equal(t, "before", look(), [4]bool{})
			tk.Shell(t, src, "echo >a.index; rm -r file dir; touch log1")
			tk.Equal(t, "after", look(), [4]bool{c.size, c.file, c.dir, c.negative})
		})
	}
}

func TestInvalModes(t *testing.T) {
	for _, inval := range []string{"size", "mtime", "explicit"} {
		src := tk.Scratch(t)
		data := put(t, src+"/f", 10_000)
		m := tk.NewMount(t, src, "--inval", inval, "--attr-timeout=100ms", "--passthrough=false")
		held := tk.Open(t, m.Path("f"), os.O_RDONLY)
		tk.Equal(t, "start", readAt(t, held, 0, 3), data[:3])
		writeAt(t, tk.Open(t, src+"/f", os.O_WRONLY), 0, "new")
		if inval == "size" {
			want, err := os.Stat(src + "/f")
			tk.Check(t, err)
			tk.Eventually(t, "the mtime shows", func() bool { got, err := held.Stat(); return err == nil && got.ModTime().Equal(want.ModTime()) })
			tk.Equal(t, "start", readAt(t, held, 0, 3), data[:3])
		} else {
			tk.Eventually(t, "the rewrite shows", func() bool { return readAt(t, held, 0, 3) == "new" })
		}
		appendTo(t, src+"/f", "end")
		tk.Eventually(t, "the append shows", func() bool { return readAt(t, held, len(data), 9) == "end" })
		m.Reads("f", "new"+data[3:]+"end")
	}
}

func TestListingBringsAttributes(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	for i := range 100 {
		s.put(fmt.Sprint("d/", i), i)
	}
	m := tk.NewMount(t, s.Dir, "--attr-timeout=1h", "--entry-timeout=1h", "--dir-entry-timeout=1h")
	// After the first few, which show that attributes are wanted, the source answers only once several requests wait.
	var waiting atomic.Int64
	parallel := make(chan struct{})
	s.SetHook(func(op spyfs.Op, name string) syscall.Errno {
		if op == spyfs.Lookup && name != "d" {
			if count := waiting.Add(1); count == 12 {
				close(parallel)
			} else if count > 4 && !tasks.Wait(parallel, 10*time.Second) {
				return unix.EIO
			}
		}
		return 0
	})
	names := tk.Names(t, m.Path("d"))
	tk.Equal(t, "names", len(names), 100)
	tk.Contains(t, tk.Run(t, "ls", "-l", m.Path("d")), " 99 ")
	whileStopped(t, m, func() {
		for _, name := range names {
			if _, err := os.Lstat(m.Path("d/" + name)); err != nil {
				t.Error(err)
			}
		}
	})
}

func TestMetaCache(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	data := s.put("d/f", 1000)
	m := tk.NewMount(t, s.Dir, "--cache=none", "--meta-cache")
	look := func() {
		m.Reads("d/f", data)
		m.Lists("d", "f")
		isMissing(t, m.Path("d/g"))
	}
	look()
	m.AwaitBlobs(1)
	before := s.Count()
	look()
	tk.Equal(t, "requests", s.Count()-before, 0)
	m.Write("d/g", "new")
	appendTo(t, m.Path("d/f"), "more")
	tk.Equal(t, "size", sizeOf(t, m.Path("d/f")), 1004)
	tk.Shell(t, m.Dir, "mv d e; rm e/f")
	m.Lists("e", "g")
	m.Reads("e/g", "new")
	isMissing(t, m.Path("d"))
}

func TestInvalidationDuringSlowReads(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	s.put("f", 4<<20)
	m := tk.NewMount(t, s.Dir)
	// Each read takes its bytes first, and is held afterwards.
	release := s.HoldReads()
	held := tk.Open(t, m.Path("f"), os.O_RDONLY)
	var readers sync.WaitGroup
	for i := range 4 {
		readers.Go(func() { readAt(t, held, i<<20, 4096) })
	}
	tk.Eventually(t, "the reads are in flight", func() bool { return s.BytesRead() > 0 })
	fresh := tk.Bytes(7, 4<<20)
	writeAt(t, tk.Open(t, s.root+"/f", os.O_WRONLY), 0, string(fresh))
	opens := s.Count(spyfs.GetAttr)
	readers.Go(func() { m.Reads("f", string(fresh)) })
	tk.Eventually(t, "the new open has seen the change", func() bool { return s.Count(spyfs.GetAttr) > opens })
	release()
	readers.Wait()
	m.Restart()
	m.Reads("f", string(fresh))
}

func TestSlowAttributesNeverOverwriteAWrite(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	m := tk.NewMount(t, s.Dir, "--attr-timeout=0", "--entry-timeout=1h")
	f := tk.Open(t, m.Path("f"), os.O_RDWR|os.O_CREATE)
	writeAt(t, f, 0, "1")
	caught, release := s.HoldNextAttrs()
	var slow sync.WaitGroup
	slow.Go(func() { exists(m.Path("f")) })
	<-caught
	writeAt(t, f, 1, "23")
	release()
	slow.Wait()
	tk.Check(t, f.Close())
	s.fetches(0, func() { m.Reads("f", "123") })
}
