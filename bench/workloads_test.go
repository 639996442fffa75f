//go:build bench

package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

const (
	mib, block           = 1 << 20, 4096
	bigSize, smallSize   = 1024 * mib, 16 << 10
	perFolder, inFolders = 100, 100
)

var noise = tk.Bytes(1, mib)

// fill makes p the bytes of file id at off. Each block starts with its own
// address, so that a timed loop can check its reads at next to no cost.
func fill(p []byte, id, off int) []byte {
	for at := 0; at < len(p); at += block {
		copy(p[at:at+block], noise[(off+at)%mib:])
		binary.BigEndian.PutUint64(p[at:], uint64(id<<32+off+at))
	}
	return p
}

func checkStamps(p []byte, id, off int) error {
	for at := 0; at < len(p); at += block {
		if binary.BigEndian.Uint64(p[at:]) != uint64(id<<32+off+at) {
			return fmt.Errorf("file %d has wrong bytes at %d", id, off+at)
		}
	}
	return nil
}

func checkBytes(p []byte, id, off int) error {
	if !bytes.Equal(p, fill(make([]byte, len(p)), id, off)) {
		return fmt.Errorf("file %d has wrong bytes among %d at %d", id, len(p), off)
	}
	return nil
}

func smallName(id int) string { return fmt.Sprintf("small/d%04d/f%03d", id/perFolder, id%perFolder) }

// newStore makes a folder on the disk with one big file and folders of small ones.
func newStore(t *testing.T, big, folders int) string {
	t.Helper()
	store := t.TempDir()
	tk.WriteFile(t, store+"/big", fill(make([]byte, big), 0, 0))
	for id := range folders * perFolder {
		tk.WriteFile(t, store+"/"+smallName(id), fill(make([]byte, smallSize), id, 0))
	}
	tk.Shell(t, store, "find . -exec touch -d yesterday {} +; sync -f .")
	return store
}

// A workload runs in dir until it is done or ctx is, and returns how many units it got through.
type workload func(ctx context.Context, dir string) (units float64, err error)

type checker func(p []byte, id, off int) error

// together runs fn on several threads, and adds up what they count.
func together(threads int, fn func(thread int, count *atomic.Int64) error) (float64, error) {
	var group errgroup.Group
	counts := make([]struct {
		atomic.Int64
		_ [56]byte // a cache line each
	}, threads)
	for i := range threads {
		group.Go(func() error { return fn(i, &counts[i].Int64) })
	}
	err, total := group.Wait(), 0.0
	for i := range counts {
		total += float64(counts[i].Load())
	}
	return total, err
}

// sequential counts MiB.
func sequential(size int, check checker) workload {
	return func(ctx context.Context, dir string) (float64, error) {
		f, err := os.Open(dir + "/big")
		if err != nil {
			return 0, err
		}
		defer f.Close()
		off, buf := 0, make([]byte, mib)
		for ; off < size && err == nil && ctx.Err() == nil; off += mib {
			_, err = io.ReadFull(f, buf)
			err = errors.Join(err, check(buf, 0, off))
		}
		return float64(off / mib), err
	}
}

// random counts thousands of reads.
func random(threads int, mapped bool) workload {
	return func(ctx context.Context, dir string) (float64, error) {
		f, err := os.Open(dir + "/big")
		if err != nil {
			return 0, err
		}
		defer f.Close()
		var from io.ReaderAt = f
		if mapped {
			data, err := unix.Mmap(int(f.Fd()), 0, bigSize, unix.PROT_READ, unix.MAP_SHARED)
			if err != nil {
				return 0, err
			}
			defer func() { _ = unix.Munmap(data) }()
			from = bytes.NewReader(data)
		}
		reads, err := together(threads, func(thread int, count *atomic.Int64) (err error) {
			r, buf := rand.New(rand.NewPCG(uint64(thread), 0)), make([]byte, block)
			for ; err == nil && ctx.Err() == nil; count.Add(1) {
				off := r.IntN(bigSize/block) * block
				_, err = from.ReadAt(buf, int64(off))
				err = errors.Join(err, checkStamps(buf, 0, off))
			}
			return err
		})
		return reads / 1000, err
	}
}

// smallFiles counts files. Each thread takes whole folders.
func smallFiles(folders, threads int, check checker) workload {
	return func(ctx context.Context, dir string) (float64, error) {
		return together(threads, func(thread int, count *atomic.Int64) error {
			for folder := thread; folder < folders; folder += threads {
				for id := folder * perFolder; id < (folder+1)*perFolder && ctx.Err() == nil; id++ {
					if err := readSmall(dir, id, check); err != nil {
						return err
					}
					count.Add(1)
				}
			}
			return nil
		})
	}
}

func readSmall(dir string, id int, check checker) error {
	data, err := os.ReadFile(dir + "/" + smallName(id))
	if err != nil {
		return err
	} else if len(data) != smallSize {
		return fmt.Errorf("file %d has %d bytes", id, len(data))
	}
	return check(data, id, 0)
}

// epoch counts files, which it reads in no order.
func epoch(ctx context.Context, dir string) (float64, error) {
	const threads = 16
	order := rand.New(rand.NewPCG(1, 1)).Perm(inFolders * perFolder)
	return together(threads, func(thread int, count *atomic.Int64) (err error) {
		for i := thread; i < len(order) && err == nil && ctx.Err() == nil; i += threads {
			err = readSmall(dir, order[i], checkStamps)
			count.Add(1)
		}
		return err
	})
}

const films, filmSize = 20, 24 * mib

func addFilms(t *testing.T, store string) {
	t.Helper()
	for id := range films {
		tk.WriteFile(t, fmt.Sprint(store, "/films/", id), fill(make([]byte, filmSize), id, 0))
	}
}

// mediaScan counts files, of which it reads the first MiB and the end, as a media library does.
func mediaScan(ctx context.Context, dir string) (done float64, _ error) {
	buf := make([]byte, 32<<10)
	for id := 0; id < films && ctx.Err() == nil; id, done = id+1, done+1 {
		f, err := os.Open(fmt.Sprint(dir, "/films/", id))
		for off := 0; off < filmSize && err == nil; off += len(buf) {
			if off == mib {
				off = filmSize - 2*len(buf)
			}
			_, err = f.ReadAt(buf, int64(off))
			err = errors.Join(err, checkStamps(buf, id, off))
		}
		if err := errors.Join(err, f.Close()); err != nil {
			return 0, err
		}
	}
	return done, nil
}

// listing counts files.
func listing(ctx context.Context, dir string) (float64, error) {
	out, err := exec.CommandContext(ctx, "ls", "-lR", dir+"/small").Output()
	if ctx.Err() != nil {
		err = nil
	}
	return float64(bytes.Count(out, []byte("\n-"))), err
}

// writing counts MiB, until the source's folder store has them all.
func writing(store string, size int) workload {
	data := fill(make([]byte, size), 0, 0)
	return func(_ context.Context, dir string) (float64, error) {
		name := fmt.Sprint("/written", time.Now().UnixNano())
		f, err := os.Create(dir + name)
		for off := 0; off < size && err == nil; off += mib {
			_, err = f.Write(data[off : off+mib])
		}
		if err := errors.Join(err, f.Close()); err != nil {
			return 0, err
		}
		for start := time.Now(); time.Since(start) < time.Minute; time.Sleep(5 * time.Millisecond) {
			if info, err := os.Stat(store + name); err == nil && info.Size() == int64(size) {
				return float64(size / mib), nil
			}
		}
		return 0, errors.New("the write never reached the source")
	}
}
