package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/readers"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/uring"
)

func TestAnOpenGivesOneWholeVersion(t *testing.T) {
	tell(t, writableBackends, map[string]func(*testing.T, clients){
		"all-at-once": openAllAtOnce, "by-a-ring": openByARing, "own-changes": ownChangesReachAReader,
		"folder-anew": folderAnew, "direct-append": largeDirectAppend,
	})
}

// readsAs checks that each way to read f gives want.
func readsAs(t *testing.T, f *os.File, scratch, want string) {
	t.Helper()
	for way, read := range readers.All {
		got, err := read(int(f.Fd()), scratch)
		tk.Check(t, err)
		tk.SameBytes(t, way, got, []byte(want))
	}
}

// openAllAtOnce has a reader of each kind open a file whose size has just changed.
func openAllAtOnce(t *testing.T, c clients) {
	for round := 0; round < 30 && !t.Failed(); round++ {
		want := tk.Bytes(uint64(round), []int{5000, 9900}[round%2])
		tk.WriteFile(t, c.store+"/f", want)
		var all sync.WaitGroup
		for way, read := range readers.All {
			if way == "mmap" && slices.Contains(c.a.Flags, "none") {
				continue // there it waits for the others' reads with this process's memory locked, and those may need our servers
			}
			all.Go(func() {
				f, err := os.Open(c.a.Path("f"))
				if err != nil {
					t.Error(err)
					return
				}
				defer f.Close()
				if got, err := read(int(f.Fd()), c.a.Dir); err != nil || !bytes.Equal(got, want) {
					t.Errorf("round %d: %s gave %d bytes that are not the %d of the file: %v", round, way, len(got), len(want), err)
				}
			})
		}
		all.Wait()
	}
}

// openByARing has the kernel repeat opens on other threads than the caller's.
func openByARing(t *testing.T, c clients) {
	ring, err := uring.New()
	if err != nil {
		tk.Lacking(t, "io_uring")
	}
	defer ring.Close()
	for i, flags := range []int{unix.O_RDONLY, unix.O_RDONLY, unix.O_RDWR, unix.O_RDWR} {
		name := fmt.Sprint("f", i)
		old, held := c.warm(t, name, 1000)
		want := put(t, c.store+"/next", 2000+i)
		tk.Check(t, os.Rename(c.store+"/next", c.store+"/"+name))
		fd, err := ring.Open(c.a.Path(name), flags)
		tk.Check(t, err)
		opened := os.NewFile(uintptr(fd), name)
		readsAs(t, opened, c.a.Dir, want)
		tk.Check(t, opened.Close())
		tk.Equal(t, "what the old descriptor reads", readAt(t, held, 0, 3000) == old, true)
	}
}

func ownChangesReachAReader(t *testing.T, c clients) {
	data, reader := c.warm(t, "f", 2*granule)
	readsAs(t, reader, c.a.Dir, data)
	appendTo(t, c.a.Path("f"), "more")
	readsAs(t, reader, c.a.Dir, data+"more")
	writer := tk.Open(t, c.a.Path("f"), os.O_RDWR)
	tk.Check(t, writer.Truncate(granule+5))
	data = data[:granule+5]
	readsAs(t, reader, c.a.Dir, data)
	if !c.weak {
		tk.Check(t, unix.Fallocate(int(writer.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 4096, 4096))
		readsAs(t, reader, c.a.Dir, data[:4096]+strings.Repeat("\x00", 4096)+data[8192:])
	}
}

// folderAnew is what a build does. The kernel checks the file's name while it still trusts the folder's.
func folderAnew(t *testing.T, c clients) {
	m := c.mount(t, c.store, "--entry-timeout=10ms", "--dir-entry-timeout=1h")
	for i, clear := range []string{"rm -r $d", "mv $d $d.old", "mv $d $d.old; rm $d.old/f"} {
		name := fmt.Sprint("d", i, "/f")
		m.Reads(name, put(t, c.store+"/"+name, 10))
		tk.Shell(t, c.store, fmt.Sprintf("d=d%d; mkdir next; echo new >next/f; %s; mv next $d", i, clear))
		time.Sleep(50 * time.Millisecond)
		m.Reads(name, "new\n")
	}
}

// largeDirectAppend has the kernel send the pieces of one write at once.
func largeDirectAppend(t *testing.T, c clients) {
	want := put(t, c.store+"/f", 4096)
	data := tk.Bytes(1, 6<<20)
	f := tk.Open(t, c.a.Path("f"), os.O_WRONLY|os.O_APPEND|unix.O_DIRECT)
	_, err := f.Write(data)
	tk.Check(t, err)
	tk.Check(t, f.Close())
	tk.SameBytes(t, "the store", tk.ReadFile(t, c.store+"/f"), append([]byte(want), data...))
}

func TestPassthroughIsOffWhereItWouldShow(t *testing.T) {
	tk.NeedRoot(t)
	src := tk.Scratch(t)
	m := tk.NewMount(t, src)
	tk.Contains(t, tk.MustCLI(t, "status", "--cache-dir", m.CacheDir), "off: a file that is open in it would miss changes")

	old := put(t, src+"/f", 5000)
	m = tk.NewMount(t, src, "--passthrough")
	m.Reads("f", old)
	m.Restart()
	reader := tk.Open(t, m.Path("f"), os.O_RDONLY)
	appendTo(t, m.Path("f"), "more")
	m.Reads("f", old+"more")
	tk.Equal(t, "the reader keeps what it opened", readAt(t, reader, 0, 9000) == old, true)
	tk.Is(t, unix.Flock(int(reader.Fd()), unix.LOCK_SH), unix.ESTALE)
}

// The kernel sets the size to 0 some time after we have answered such an open.
func TestSizeAfterConcurrentTruncations(t *testing.T) {
	src, scratch := tk.Scratch(t), tk.Scratch(t)
	path := tk.NewMount(t, src).Path("f")
	for range 400 {
		var group errgroup.Group
		for _, size := range []int{10, 100} {
			group.Go(func() error { return os.WriteFile(path, make([]byte, size), 0o644) })
		}
		tk.Check(t, group.Wait())
		f := tk.Open(t, path, os.O_RDONLY)
		got, err := readers.All["sendfile"](int(f.Fd()), scratch)
		tk.Check(t, errors.Join(err, f.Close()))
		tk.Equal(t, "bytes sent", len(got), len(tk.ReadFile(t, src+"/f")))
	}
}

// Each open of a file that has grown makes the mount's process wait for its own mount.
func TestKillEndsAMountThatIsMeasuring(t *testing.T) {
	src := tk.Scratch(t)
	for range 8 {
		m := tk.NewMount(t, src)
		var opens atomic.Int64
		var killed atomic.Bool
		var group errgroup.Group
		for _, name := range []string{"a", "b", "c", "d"} {
			log := tk.Open(t, src+"/"+name, os.O_WRONLY|os.O_CREATE|os.O_APPEND)
			group.Go(func() (err error) {
				for ; err == nil; opens.Add(1) {
					if _, err = log.WriteString("x"); err == nil {
						_, err = os.ReadFile(m.Path(name))
					}
				}
				if killed.Load() { // any error will do, as long as the call returns
					return nil
				}
				return err
			})
		}
		tk.Eventually(t, "the files are being opened", func() bool { return opens.Load() > 100 })
		killed.Store(true)
		m.Kill()
		tk.Check(t, group.Wait())
	}
}
