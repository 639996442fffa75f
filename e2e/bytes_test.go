package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

const mib = 1 << 20

// fetched returns how many bytes action fetches, with what is read ahead of it.
func (s *server) fetched(m *tk.Mount, action func()) int {
	before := s.BytesRead()
	action()
	m.Restart()
	return int(s.BytesRead() - before)
}

func TestPartsOfFilesFetchLittleMore(t *testing.T) {
	tk.Slow(t)
	const size, files = 16 * mib, 8
	s := newServer(t, spyfs.Options{Delay: time.Millisecond})
	data := s.put("0", size)
	tk.Shell(t, s.root, "for i in {1..7}; do cp -p 0 $i; done; cat ? >table")
	m := tk.NewMount(t, s.Dir)
	atMost(t, "bytes for heads and tails", s.fetched(m, func() {
		for i := range files {
			f := tk.Open(t, m.Path(fmt.Sprint(i)), os.O_RDONLY)
			for off := 0; off < mib; off += 32 << 10 {
				tk.Equal(t, "head", readAt(t, f, off, 32<<10), data[off:][:32<<10])
			}
			tk.Equal(t, "tail", readAt(t, f, size-100, 100), data[size-100:])
			tk.Check(t, f.Close())
		}
	}), files*9*mib/2)
	atMost(t, "bytes for a column", s.fetched(m, func() {
		f := tk.Open(t, m.Path("table"), os.O_RDONLY)
		for off := 300_001; off < files*size; off += 8 * mib {
			tk.Equal(t, "column", readAt(t, f, off, mib), data[off%size:][:mib])
		}
		tk.Check(t, f.Close())
	}), files*size*6/10)
}

func TestWorkerOnEveryNthFileFetchesOnlyThose(t *testing.T) {
	for _, n := range []int{2, 7} {
		s := newServer(t, spyfs.Options{})
		names, data := s.folderOf(40 * n)
		m := tk.NewMount(t, s.Dir)
		for i := 0; i < len(names); i += n {
			if m.Reads(names[i], data[names[i]]); i == 10*n {
				tk.Eventually(t, "files ahead are fetched", func() bool { return s.BytesRead() > 20*1000 })
			}
		}
		m.Stop()
		tk.Equal(t, "bytes", s.BytesRead(), 40*1000)
	}
}

func TestHolesAreNeitherFetchedNorStored(t *testing.T) {
	const size, second = 64 * mib, 40*mib + 4096
	s, want := newServer(t, spyfs.Options{}), make([]byte, size)
	f := tk.Open(t, s.root+"/image", os.O_RDWR|os.O_CREATE)
	for _, off := range []int{0, second} {
		copy(want[off:], tk.Bytes(uint64(off), mib))
		writeAt(t, f, off, string(want[off:][:mib]))
	}
	tk.Check(t, f.Truncate(size))
	for _, flags := range [][]string{nil, {"--cache=always", "--read-only"}} {
		m := tk.NewMount(t, s.Dir, flags...)
		image := tk.Open(t, m.Path("image"), os.O_RDONLY)
		for _, c := range [][3]int64{{0, unix.SEEK_HOLE, mib}, {mib, unix.SEEK_DATA, second}, {second, unix.SEEK_HOLE, second + mib}, {second + mib, unix.SEEK_DATA, -1}} {
			next, _ := unix.Seek(int(image.Fd()), c[0], int(c[1]))
			tk.Equal(t, fmt.Sprint("seek ", c), next, c[2])
		}
		tk.Check(t, image.Close())
		atMost(t, "bytes fetched", s.fetched(m, func() { m.Reads("image", string(want)) }), 3*mib)
		atMost(t, "bytes stored", int(tk.Allocated(t, m.CacheDir)), 4*mib)
		s.fetches(0, func() { m.Reads("image", string(want)) })
		tk.Contains(t, tk.MustCLI(t, "status", m.Path("image")), "100%")
	}
	m := tk.NewMount(t, s.Dir)
	m.Reads("image", string(want))
	ours := tk.Open(t, m.Path("image"), os.O_RDWR)
	writeAt(t, ours, 20*mib, "ours")
	writeAt(t, f, 30*mib, "theirs")
	copy(want[20*mib:], "ours")
	copy(want[30*mib:], "theirs")
	tk.Shell(t, m.Dir, "cp image "+s.root+"/copy")
	tk.SameBytes(t, "a copy that skips holes", tk.ReadFile(t, s.root+"/copy"), want)
}

func TestDataFollowsARenamedFolder(t *testing.T) {
	for _, opts := range []spyfs.Options{{}, {WholeSeconds: true}} {
		t.Run(fmt.Sprint("whole seconds ", opts.WholeSeconds), func(t *testing.T) {
			t.Parallel()
			s := newServer(t, opts)
			a, deep, other := s.put("a/f", mib), s.put("a/d/g", 1000), s.put("other/f", mib) // alike in all but content
			if tk.Shell(t, s.root, "touch -r a/f other/f"); opts.WholeSeconds {
				time.Sleep(2100 * time.Millisecond)
			}
			m := tk.NewMount(t, s.Dir)
			m.Reads("a/f", a)
			m.Reads("a/d/g", deep)
			m.Reads("other/f", other)
			m.Restart()
			s.fetches(0, func() {
				tk.Shell(t, m.Dir, "mv a b; mv other a; mv b/d e")
				m.Reads("b/f", a)
				m.Reads("a/f", other)
				tk.Eventually(t, "a file that was not opened has followed", func() bool { return len(tk.Blobs(t, m.CacheDir)) == 3 && hasKey(t, m, "e/g") })
				m.Restart()
				m.Reads("e/g", deep)
				tk.Check(t, unix.Renameat2(unix.AT_FDCWD, m.Path("a"), unix.AT_FDCWD, m.Path("b"), unix.RENAME_EXCHANGE))
				m.Reads("a/f", a)
			})
			m.Reads("b/f", other)
		})
	}
}

func hasKey(t *testing.T, m *tk.Mount, key string) bool {
	t.Helper()
	return slices.ContainsFunc(tk.Blobs(t, m.CacheDir), func(blob string) bool { return filepath.Base(blob) == layout.BlobName(key) })
}

func TestFollowingALogCostsWhatWasAppended(t *testing.T) {
	const lines = 10
	s := newServer(t, spyfs.Options{})
	data := s.put("log", 2*mib+200_000)
	m := tk.NewMount(t, s.Dir, "--attr-timeout=0")
	m.Reads("log", data)
	f := tk.Open(t, m.Path("log"), os.O_RDONLY)
	before := s.BytesRead()
	for i := range lines {
		line := fmt.Sprintln("line", i)
		appendTo(t, s.root+"/log", line)
		tk.Equal(t, "the new line", readAt(t, f, len(data), 100), line)
		data += line
	}
	atMost(t, "bytes", int(s.BytesRead()-before), lines*2*os.Getpagesize())
	m.Reads("log", data)
}

func TestFileFromTheFutureIsCached(t *testing.T) {
	t.Parallel()
	s := newServer(t, spyfs.Options{WholeSeconds: true})
	data, later := s.put("f", mib), time.Now().Add(24*time.Hour)
	tk.Check(t, os.Chtimes(s.root+"/f", later, later))
	m := tk.NewMount(t, s.Dir)
	m.Reads("f", data)
	m.AwaitBlobs(1)
	m.Restart()
	s.fetches(0, func() { m.Reads("f", data) })
}

func TestBurstOfWritesIsCheckedOnlyAtFirst(t *testing.T) {
	for _, writes := range []int{5, 300} {
		s := newServer(t, spyfs.Options{Timeout: time.Hour})
		want := []byte(s.put("f", mib))
		m := tk.NewMount(t, s.Dir)
		m.Reads("f", string(want))
		m.Restart() // a write would void the stores that are still under way
		f, theirs := tk.Open(t, m.Path("f"), os.O_RDWR), tk.Open(t, s.root+"/f", os.O_WRONLY)
		stats := s.asks(func() {
			for i := range writes {
				writeAt(t, f, i*1000, "ours")
				if copy(want[i*1000:], "ours"); i == 250 {
					writeAt(t, theirs, mib-10, "theirs")
					copy(want[mib-10:], "theirs")
				}
			}
			tk.Check(t, errors.Join(f.Close(), theirs.Close()))
		}, spyfs.GetAttr)
		atMost(t, "stats", stats, 20+writes) // a pause on a busy machine starts another burst
		m.Restart()
		s.fetches(map[int]int{300: mib}[writes], func() { m.Reads("f", string(want)) })
	}
}

func TestOwnWritesIntoAHoleReadBack(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	tk.Shell(t, s.root, "truncate -s 100M image; touch -d yesterday image")
	settled()
	f := tk.Open(t, tk.NewMount(t, s.Dir, "--cache=none").Path("image"), os.O_RDWR)
	for off := 0; off < 100*mib; off += mib / 2 {
		tk.Equal(t, "the hole", readAt(t, f, off, 4), "\x00\x00\x00\x00")
		writeAt(t, f, off+granule, "ours")
		tk.Equal(t, "our write", readAt(t, f, off+granule, 4), "ours")
	}
}
