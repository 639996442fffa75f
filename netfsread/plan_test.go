package netfsread_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
)

// openBlob opens the one blob that r has open, which may have no name yet.
func openBlob(t *testing.T, r *rig.Rig) *os.File {
	t.Helper()
	links, err := filepath.Glob("/proc/self/fd/*")
	tk.Check(t, err)
	for _, link := range links {
		if path, _ := os.Readlink(link); strings.HasPrefix(path, r.Config.Dir) && strings.Contains(path, "/@") {
			return tk.Open(t, link, os.O_RDWR)
		}
	}
	t.Fatal("no blob is open")
	return nil
}

func TestReadsOfAPartlyStoredBlobArePlannedByItsHoles(t *testing.T) {
	r, f := rig.Faulty(t), rig.NewFile("f", 40*g)
	reader := r.Open(r.Acquire(f), f.Fetch)
	tk.Check(t, errors.Join(reader.Prefetch(t.Context(), 0, 3*g), reader.Flush(t.Context())))
	blob := openBlob(t, r)
	fetched := func(off, size int) int64 {
		before := f.Fetched.Load()
		r.Check(reader, f, off, size)
		tk.Check(t, reader.Flush(t.Context()))
		return f.Fetched.Load() - before
	}

	tk.Check(t, unix.Fallocate(int(blob.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, g+8192, 4096))
	tk.Equal(t, "bytes fetched for a hole that the record lacks", fetched(g-10, 20000), g)
	_, err := blob.WriteAt(make([]byte, g), 9*g)
	tk.Check(t, err)
	tk.Equal(t, "bytes fetched for data that the record lacks", fetched(9*g, 10), g)

	var seeks atomic.Int64
	defer r.Inject(func(op, path string) error {
		if op == "seek" && strings.Contains(path, "/@") {
			seeks.Add(1)
		}
		return nil
	})()
	tk.Equal(t, "bytes fetched for a hit", fetched(10, 10), 0)
	tk.Equal(t, "it asked the file", seeks.Swap(0) > 0, true)
	tk.Check(t, errors.Join(reader.Prefetch(t.Context(), 0, f.Size()), reader.Flush(t.Context())))
	seeks.Store(0)
	fetched(0, 40*g)
	tk.Equal(t, "seeks in a complete blob", seeks.Load(), 0)
}

func TestZerosThatAreStoredAsAHoleStillHit(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 9*g)
	f.Write(make([]byte, g), 0)
	reader := r.Open(r.Acquire(f), f.Fetch)
	tk.Check(t, errors.Join(reader.Prefetch(t.Context(), 0, g), reader.Flush(t.Context())))
	tk.Check(t, unix.Fallocate(int(openBlob(t, r).Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, g))
	r.Check(reader, f, 5, 1000)
	tk.Equal(t, "bytes fetched", f.Fetched.Load(), g)
}
