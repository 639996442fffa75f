package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestCloseToOpen(t *testing.T) {
	tell(t, writableBackends, map[string]func(*testing.T, clients){
		"write-then-read": writeThenRead, "append-in-turn": appendInTurn, "same-size": rewriteAtTheSameSize,
		"names": namesAtOnce, "two-writers": twoWriters, "replace-held": replaceWhileHeld, "append-held": appendWhileHeld,
		"map-held": mapWhileHeld, "churn": neverStale, "create-race": createRace, "listing": listWhileChanging,
		"hard-links": hardLinks, "deleted-open": deletedWhileOpen, "folder-swap": folderSwap,
		"fill-the-gap": fillTheGap,
	})
}

// warm puts a file in the store and in a's cache, and opens it there.
func (c clients) warm(t *testing.T, name string, size int) (data string, held *os.File) {
	t.Helper()
	data = put(t, c.store+"/"+name, size)
	c.a.Reads(name, data)
	return data, tk.Open(t, c.a.Path(name), os.O_RDONLY)
}

func writeThenRead(_ *testing.T, c clients) {
	c.a.Write("f", "123")
	c.b.Reads("f", "123")
	c.b.Write("f", "45")
	c.a.Reads("f", "45")
}

func appendInTurn(t *testing.T, c clients) {
	want := ""
	for i := range 20 {
		writer := []*tk.Mount{c.a, c.b}[i%2]
		appendTo(t, writer.Path("f"), fmt.Sprint(i))
		want += fmt.Sprint(i)
		writer.Reads("f", want)
	}
	c.a.Reads("f", want)
}

func rewriteAtTheSameSize(t *testing.T, c clients) {
	put(t, c.store+"/f", 3)
	for i := range 20 {
		f := tk.Open(t, []*tk.Mount{c.a, c.a, c.b}[i%3].Path("f"), os.O_WRONLY)
		writeAt(t, f, 0, fmt.Sprint(100+i))
		tk.Check(t, f.Close())
		c.a.Reads("f", fmt.Sprint(100+i))
		c.b.Reads("f", fmt.Sprint(100+i))
	}
}

func namesAtOnce(t *testing.T, c clients) {
	isMissing(t, c.b.Path("d/f"))
	c.a.Write("d/f", "1")
	c.b.Reads("d/f", "1")
	c.b.Lists("d", "f")
	tk.Check(t, os.Rename(c.a.Path("d/f"), c.a.Path("d/g")))
	isMissing(t, c.b.Path("d/f"))
	c.b.Lists("d", "g")
	c.b.Reads("d/g", "1")
	tk.Check(t, os.RemoveAll(c.a.Path("d")))
	isMissing(t, c.b.Path("d"))
	c.b.Write("e", "a file")
	tk.Check(t, os.Remove(c.a.Path("e")))
	c.a.Write("e/f", "in a folder")
	c.b.Lists(".", "e")
	if c.mode == "none" || !c.weak { // the kernel refuses a path through a file without asking
		tk.Eventually(t, "the file has become a folder", func() bool { _, err := os.Open(c.b.Path("e")); return err == nil })
		c.b.Reads("e/f", "in a folder")
	}
}

func twoWriters(t *testing.T, c clients) {
	data := put(t, c.store+"/f", 3*granule)
	c.a.Reads("f", data)
	slow := tk.Open(t, c.a.Path("f"), os.O_RDWR)
	for i, off := range []int{2 * granule, 1} {
		writeAt(t, slow, 0, "AA")
		quick := tk.Open(t, c.b.Path("f"), os.O_WRONLY)
		writeAt(t, quick, off, "B")
		tk.Check(t, quick.Close())
		if i == 0 {
			writeAt(t, slow, granule, "A")
		}
	}
	tk.Check(t, slow.Close())
	c.a.Reads("f", "AB"+data[2:granule]+"A"+data[granule+1:2*granule]+"B"+data[2*granule+1:])
}

func fillTheGap(t *testing.T, c clients) {
	late := tk.Open(t, c.a.Path("f"), os.O_WRONLY|os.O_CREATE)
	c.b.Write("f", "first")
	writeAt(t, late, 5, "last")
	tk.Check(t, late.Close())
	c.a.Reads("f", "firstlast")
}

func replaceWhileHeld(t *testing.T, c clients) {
	old, held := c.warm(t, "f", 100_000)
	c.b.Write("new", "replacement")
	tk.Check(t, os.Rename(c.b.Path("new"), c.b.Path("f")))
	c.a.Reads("f", "replacement")
	c.a.Reads("f", "replacement")
	tk.SameBytes(t, "the held file", []byte(readAt(t, held, 0, len(old))), []byte(old))

	_, held = c.warm(t, "g", 100_000)
	c.b.Write("g", "rewritten in place")
	c.a.Reads("g", "rewritten in place")
	readAt(t, held, 0, 10) // any bytes, but no error
}

func appendWhileHeld(t *testing.T, c clients) {
	if c.mode == "always-cto" {
		return // its attribute timeout is a day
	}
	data, held := c.warm(t, "f", 100_000)
	for _, writer := range []*tk.Mount{c.b, c.b, c.a} {
		appendTo(t, writer.Path("f"), "more")
		tk.Eventually(t, "the reader sees it", func() bool { return readAt(t, held, len(data), 100) == "more" })
		data += "more"
	}
	tk.SameBytes(t, "the held file", []byte(readAt(t, held, 0, len(data))), []byte(data))
	c.a.Reads("f", data)
}

func mapWhileHeld(t *testing.T, c clients) {
	data, held := c.warm(t, "f", 100_000)
	f := tk.Open(t, c.a.Path("f"), os.O_RDWR)
	pages, err := unix.Mmap(int(f.Fd()), 0, len(data), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	tk.Check(t, err)
	tk.Check(t, f.Close())
	tk.Check(t, unix.Madvise(pages, unix.MADV_POPULATE_WRITE))
	copy(pages[5000:], "mapped")
	tk.Check(t, unix.Msync(pages, unix.MS_SYNC))
	tk.Check(t, unix.Munmap(pages))
	want := data[:5000] + "mapped" + data[5006:]
	tk.SameBytes(t, "the store", tk.ReadFile(t, c.store+"/f"), []byte(want))
	tk.Equal(t, "what the reader sees", readAt(t, held, 5000, 6), "mapped")
	c.b.Reads("f", want)
	c.a.Reads("f", want)
}

// neverStale has readers and a writer open a file that changes as fast as it can.
func neverStale(t *testing.T, c clients) {
	var closed atomic.Int64 // the last version that was in place whole
	version := func(n int64) []byte { return fmt.Appendf(nil, "%08d", n) }
	tk.WriteFile(t, c.store+"/f", version(0))
	stop := make(chan struct{})
	var changer, openers sync.WaitGroup
	changer.Go(func() {
		for n := int64(1); ; n++ {
			select {
			case <-stop:
				return
			default:
			}
			if os.WriteFile(c.store+"/next", version(n), 0o644) == nil && os.Rename(c.store+"/next", c.store+"/f") == nil {
				closed.Store(n)
			}
		}
	})
	for _, flags := range []int{os.O_RDONLY, os.O_RDONLY, os.O_RDWR} {
		openers.Go(func() {
			for range 40 {
				least := string(version(closed.Load()))
				f, err := os.OpenFile(c.a.Path("f"), flags, 0)
				if err != nil {
					t.Error(err)
					return
				}
				if got := readAt(t, f, 0, 100); len(got) != 8 || got < least {
					t.Errorf("read version %q after %s was closed", got, least)
				}
				if err := f.Close(); err != nil {
					t.Error(err)
				}
			}
		})
	}
	openers.Wait()
	close(stop)
	changer.Wait()
}

func createRace(t *testing.T, c clients) {
	for i := range 10 {
		var won atomic.Int64
		var racers sync.WaitGroup
		for _, m := range []*tk.Mount{c.a, c.b} {
			racers.Go(func() {
				if f, err := os.OpenFile(m.Path(fmt.Sprint("excl", i)), os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644); err == nil && f.Close() == nil {
					won.Add(1)
				}
				if err := os.WriteFile(m.Path(fmt.Sprint("any", i)), nil, 0o644); err != nil {
					t.Error(err)
				}
			})
		}
		racers.Wait()
		tk.Equal(t, "winners", won.Load(), 1)
	}
}

func listWhileChanging(t *testing.T, c clients) {
	var want, got []string
	for i := range 300 {
		want = append(want, fmt.Sprintf("keep%03d", i))
		tk.WriteFile(t, c.store+"/"+want[i], nil)
		tk.WriteFile(t, fmt.Sprint(c.store, "/churn", i), nil)
	}
	dir := tk.Open(t, c.a.Dir, os.O_RDONLY)
	for i, buf := 0, make([]byte, 256); ; i++ {
		n, err := unix.Getdents(int(dir.Fd()), buf)
		tk.Check(t, err)
		if n == 0 {
			break
		}
		_, _, got = unix.ParseDirent(buf[:n], -1, got)
		tk.Check(t, os.Rename(fmt.Sprint(c.store, "/churn", i), fmt.Sprint(c.store, "/added", i)))
	}
	got = slices.DeleteFunc(got, func(name string) bool { return !strings.HasPrefix(name, "keep") })
	slices.Sort(got)
	tk.Equal(t, "untouched names", strings.Join(got, " "), strings.Join(want, " "))
}

func hardLinks(t *testing.T, c clients) {
	c.a.Write("f", "one")
	tk.Check(t, os.Link(c.a.Path("f"), c.a.Path("g")))
	for _, m := range []*tk.Mount{c.a, c.b} {
		m.Reads("g", "one")
		m.Reads("f", "one")
	}
	c.b.Write("g", "two")
	c.b.Reads("f", "two")
	c.a.Reads("f", "two")
	tk.Check(t, os.Remove(c.b.Path("g")))
	c.a.Reads("f", "two")
	isMissing(t, c.a.Path("g"))
}

func deletedWhileOpen(t *testing.T, c clients) {
	data, held := c.warm(t, "d/f", 100_000)
	scratch := tk.Open(t, c.a.Path("d/scratch"), os.O_RDWR|os.O_CREATE)
	tk.Check(t, os.Remove(c.a.Path("d/f")))
	tk.Check(t, os.Remove(c.a.Path("d/scratch")))
	writeAt(t, scratch, 0, "still here")
	tk.Check(t, scratch.Truncate(5))
	tk.Equal(t, "scratch", readAt(t, scratch, 0, 100), "still")
	tk.SameBytes(t, "the held file", []byte(readAt(t, held, 0, len(data))), []byte(data))
	tk.Check(t, scratch.Close())
	tk.Check(t, held.Close())
	tk.Eventually(t, "the folder is empty", func() bool { return os.Remove(c.a.Path("d")) == nil })
}

// folderSwap swaps two files that whole-second times cannot tell apart.
func folderSwap(t *testing.T, c clients) {
	tk.Shell(t, c.store, "mkdir x y; echo -n x >x/f; echo -n y >y/f; touch -d 2020-01-01 x/f y/f")
	c.a.Reads("x/f", "x")
	c.a.Reads("y/f", "y")
	tk.Shell(t, c.a.Dir, "mv x t; mv y x; mv t y")
	c.a.Reads("x/f", "y")
	c.a.Reads("y/f", "x")
	tk.Shell(t, c.a.Dir, "mv x/f t; mv y/f x/f; mv t y/f")
	c.a.Reads("x/f", "x")
	c.a.Reads("y/f", "y")
}
