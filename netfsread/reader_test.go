package netfsread_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
)

const g = rig.Granule

// gated holds each fetch, after it has read the file, until open is closed.
type gated struct {
	file    *rig.File
	open    chan struct{}
	waiting atomic.Int64 // bytes
}

func gate(f *rig.File) *gated { return &gated{file: f, open: make(chan struct{})} }

func (s *gated) fetch(ctx context.Context, p []byte, off int64) (int, error) {
	n, err := s.file.Fetch(ctx, p, off)
	s.waiting.Add(int64(len(p)))
	select {
	case <-s.open:
		return n, err
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

func (s *gated) await(t *testing.T, bytes int64) {
	t.Helper()
	tk.Eventually(t, "the fetches are in flight", func() bool { return s.waiting.Load() >= bytes })
}

func TestIsAReaderAt(t *testing.T) {
	r := rig.New(t)
	for _, size := range []int{0, 1, 3000} {
		f := rig.NewFile(string(rune('a'+size)), size)
		reader := r.Open(r.Acquire(f), f.Fetch)
		tk.Check(t, iotest.TestReader(io.NewSectionReader(reader, 0, f.Size()), f.Data()))
		n, err := reader.ReadAt(make([]byte, size+1), 0)
		tk.Equal(t, "count at the end", n, size)
		tk.Is(t, err, io.EOF)
		tk.Check(t, reader.Close())
		_, err = reader.ReadAt(make([]byte, 1), 0)
		tk.Is(t, err, fs.ErrClosed)
	}
}

func TestSubrequestsRunConcurrently(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 5*g)
	c := r.Acquire(f)
	for _, i := range []int{1, 3} {
		reader := r.Open(c, f.Fetch)
		r.Check(reader, f, i*g, 1)
		tk.Check(t, reader.Close())
	}
	server := gate(f)
	go func() {
		server.await(t, 3*g)
		close(server.open)
	}()
	r.Check(r.Open(c, server.fetch), f, 0, 5*g)
	tk.Equal(t, "bytes fetched", f.Fetched.Load(), 5*g)
}

func TestShortFetchesAreResubmitted(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", g+5)
	reader := r.Open(r.Acquire(f), func(ctx context.Context, p []byte, off int64) (int, error) {
		return f.Fetch(ctx, p[:min(len(p), 7001)], off)
	})
	r.Check(reader, f, 0, g+5)
	tk.Equal(t, "bytes fetched", f.Fetched.Load(), f.Size())
}

func TestBadFetchesStoreNothing(t *testing.T) {
	refused := errors.New("refused")
	for want, fetch := range map[error]netfsread.FetchFunc{
		refused:             func(_ context.Context, p []byte, _ int64) (int, error) { return len(p), refused },
		io.ErrNoProgress:    func(context.Context, []byte, int64) (int, error) { return 0, nil },
		io.ErrUnexpectedEOF: func(context.Context, []byte, int64) (int, error) { return 0, io.EOF },
	} {
		r, f := rig.New(t), rig.NewFile("f", 100)
		c := r.Acquire(f)
		n, err := r.Open(c, fetch).ReadAt(make([]byte, 100), 0)
		tk.Is(t, err, want)
		tk.Equal(t, "count", n, 0)
		tk.Equal(t, "bytes fetched afterwards", r.ReadVia(c, f), 100)
	}
}

func TestFailedCacheReadFallsBack(t *testing.T) {
	r, f := rig.Faulty(t), rig.NewFile("f", 3*g)
	c := r.Acquire(f)
	r.ReadVia(c, f)
	defer r.Inject(func(op, _ string) error {
		if op == "read" {
			return unix.ENOMEM
		}
		return nil
	})()
	tk.Equal(t, "bytes fetched", r.ReadVia(c, f), f.Size())
}

func TestReaderDoesNotWaitForTheStore(t *testing.T) {
	r, f := rig.Faulty(t), rig.NewFile("f", 100)
	reader, disks := r.Open(r.Acquire(f), f.Fetch), make(chan struct{})
	defer r.Inject(func(op, _ string) error {
		if op == "write" {
			<-disks
		}
		return nil
	})()
	r.Check(reader, f, 0, 100)
	r.Check(reader, f, 0, 100)
	tk.Equal(t, "bytes stored", r.Cache.Stats().StoredBytes, 0)
	close(disks)
	tk.Check(t, reader.Flush(t.Context()))
	tk.Equal(t, "bytes stored", r.Cache.Stats().StoredBytes, 100)
	tk.Equal(t, "bytes fetched", f.Fetched.Load(), 100)
}

func TestZerosAreFetchedOnce(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 0)
	f.Resize(2 * g)
	r.Misses(f)
	r.Stop()
	tk.Run(t, "fallocate", "--dig-holes", r.OnlyBlob()) // as a filesystem that detects zeros does
	r.Start()
	r.Hits(f)
}

func TestHolePolicies(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 3*g)
	reader := r.Open(r.Acquire(f), f.Fetch)
	r.Check(reader, f, 0, 1)
	r.Check(reader, f, 3*g-1, 1)
	tk.Check(t, reader.Flush(t.Context()))
	want := append([]byte{}, f.Data()...)
	clear(want[g : 2*g])
	for _, policy := range []netfsread.HolePolicy{netfsread.HoleClear, netfsread.HoleIgnore} {
		got := tk.Bytes(1, 3*g)
		_, err := reader.ReadCached(got, 0, policy)
		tk.Check(t, err)
		tk.SameBytes(t, "content", got, want)
	}
	n, err := reader.ReadCached(make([]byte, 3*g), 0, netfsread.HoleFail)
	tk.Is(t, err, netfsread.ErrNoData)
	tk.Equal(t, "count before the hole", n, g)
	tk.Equal(t, "bytes fetched", f.Fetched.Load(), 2*g)
}

func TestReadersShareAFetchAndCancelAlone(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", g)
	c, server := r.Acquire(f), gate(f)
	ctx, cancel := context.WithCancel(t.Context())
	first, second := r.Open(c, server.fetch), r.Open(c, server.fetch)
	failed := make(chan error)
	go func() {
		_, err := first.ReadAtContext(ctx, make([]byte, 10), 0)
		failed <- err
	}()
	server.await(t, g)
	var others sync.WaitGroup
	for i := range 8 {
		others.Go(func() { r.Check([]*netfsread.Reader{first, second}[i%2], f, i*100, 100) })
	}
	cancel()
	tk.Is(t, <-failed, context.Canceled)
	close(server.open)
	others.Wait()
	tk.Equal(t, "bytes fetched", f.Fetched.Load(), g)
}

func TestClosingOneReaderFailsNoOther(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", g)
	c, server := r.Acquire(f), gate(f)
	first, second := r.Open(c, server.fetch), r.Open(c, f.Fetch)
	var reads sync.WaitGroup
	reads.Go(func() { _, _ = first.ReadAt(make([]byte, 10), 0) })
	server.await(t, g)
	reads.Go(func() { r.Check(second, f, 0, g) })
	tk.Check(t, first.Close())
	reads.Wait()
}

func TestPrefetchSeesAnotherReadersFetchThrough(t *testing.T) {
	for _, closed := range []bool{false, true} {
		r, f := rig.Faulty(t), rig.NewFile("f", g)
		r.Inject(func(op, _ string) error {
			if op == "write" {
				time.Sleep(50 * time.Millisecond)
			}
			return nil
		})
		c, server := r.Acquire(f), gate(f)
		first, second := r.Open(c, server.fetch), r.Open(c, f.Fetch)
		var reads sync.WaitGroup
		reads.Go(func() { _, _ = first.ReadAt(make([]byte, 10), 0) })
		server.await(t, g)
		reads.Go(func() {
			if time.Sleep(20 * time.Millisecond); closed { // by when the second has most likely joined
				_ = first.Close()
			}
			close(server.open)
		})
		tk.Check(t, errors.Join(second.Prefetch(t.Context(), 0, g), second.Flush(t.Context())))
		tk.Equal(t, "bytes stored", r.Cache.Stats().StoredBytes, g)
		reads.Wait()
	}
}

func TestReadAcrossAChangeStoresNothing(t *testing.T) {
	for _, change := range []string{"invalidate", "write"} {
		r, f := rig.New(t), rig.NewFile("f", 100)
		c, server := r.Acquire(f), gate(f)
		reader := r.Open(c, server.fetch)
		var read sync.WaitGroup
		read.Go(func() { _, _ = reader.ReadAt(make([]byte, 100), 0) })
		server.await(t, 100)
		f.Write([]byte("new"), 0)
		if change == "write" {
			tk.Check(t, errors.Join(c.Write([]byte("new"), 0), c.Update(f.Aux())))
		} else {
			tk.Check(t, c.Invalidate(f.Aux(), 100))
		}
		close(server.open)
		read.Wait()
		tk.Check(t, reader.Flush(t.Context()))
		tk.Equal(t, "bytes stored", r.Cache.Stats().StoredBytes, 0)
		tk.Equal(t, "bytes fetched afterwards", r.ReadVia(c, f), 100)
	}
}

func TestUnconfirmedBytesStayInMemory(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 100)
	reader, err := netfsread.Open(r.Acquire(f), f.Fetch, netfsread.Options{
		Confirm: func(context.Context, time.Time) error { return errors.New("changed") },
	})
	tk.Check(t, err)
	defer reader.Close()
	for _, fetched := range []int64{100, 200} {
		r.Check(reader, f, 0, 50)
		tk.Check(t, reader.Flush(t.Context()))
		r.Check(reader, f, 50, 50)
		tk.Equal(t, "bytes fetched", f.Fetched.Load(), fetched)
		reader.Forget()
	}
	tk.Equal(t, "bytes stored", r.Cache.Stats().StoredBytes, 0)
}

func TestScatteredReadsFetchOneGranuleEach(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 256*g)
	reader := r.Open(r.Acquire(f), f.Fetch)
	for i, granule := range rand.New(rand.NewPCG(1, 1)).Perm(256)[:100] {
		r.Check(reader, f, granule*g+8192, 4096)
		tk.Check(t, reader.Flush(t.Context()))
		tk.Equal(t, "bytes fetched", f.Fetched.Load(), int64(i+1)*g)
	}
}

func TestReadAheadIsParallelAndWithinTheBudget(t *testing.T) {
	const budget, step, files = 8 << 20, 128 << 10, 3
	r := rig.New(t)
	opts := netfsread.Options{Budget: netfsread.NewBudget(budget)}
	var mu sync.Mutex
	var inFlight, peak int
	fly := func(bytes int) {
		mu.Lock()
		defer mu.Unlock()
		inFlight += bytes
		peak = max(peak, inFlight)
	}
	var readers sync.WaitGroup
	for i := range files {
		f := rig.NewFile(string(rune('a'+i)), 32<<20)
		reader, err := netfsread.Open(r.Acquire(f), func(ctx context.Context, p []byte, off int64) (int, error) {
			fly(len(p))
			defer fly(-len(p))
			time.Sleep(20 * time.Millisecond)
			return f.Fetch(ctx, p, off)
		}, opts)
		tk.Check(t, err)
		readers.Go(func() {
			defer reader.Close()
			for off := 0; off < len(f.Data()); off += step {
				r.Check(reader, f, off, step)
			}
			tk.Equal(t, "bytes fetched", f.Fetched.Load(), f.Size())
		})
	}
	readers.Wait()
	if peak <= files<<20 || peak > budget {
		t.Fatalf("%d bytes were in flight at once; want more than a fetch for each file, and at most %d", peak, budget)
	}
}

func TestReadBesideAnAppendSeesNoZeros(t *testing.T) {
	r, f := rig.Faulty(t), rig.NewFile("f", 100)
	c := r.Acquire(f)
	reader := r.Open(c, f.Fetch)
	r.Check(reader, f, 0, 100)
	tk.Check(t, reader.Flush(t.Context()))
	got := make([]byte, 200)
	var n int
	defer r.Inject(func(op, path string) error {
		if op == "write" && strings.Contains(path, "/@") { // the blob has grown, and the bytes are about to follow
			n, _ = reader.ReadAt(got, 0)
		}
		return nil
	})()
	tail := tk.Bytes(1, 100)
	f.Write(tail, 100)
	tk.Check(t, errors.Join(c.Write(tail, 100), c.Update(f.Aux())))
	tk.SameBytes(t, "the read", got[:n], f.Data()[:100])
}

func TestStridesAndBackwardReadsAreFetchedAhead(t *testing.T) {
	const granules = 240
	for name, c := range map[string]struct{ from, step, size, reads, wanted int }{
		"forwards":              {0, 6 * g, g, granules / 6, granules / 6},
		"backwards":             {(granules - 2) * g, -8 * g, 2 * g, granules / 8, granules / 4},
		"backwards with no gap": {granules*g - g/4, -g / 4, g / 4, granules * 4, granules},
		"within granules":       {0, g / 2, 4096, granules * 2, granules},
	} {
		r, f := rig.New(t), rig.NewFile("f", granules*g)
		reader, waits := r.Open(r.Acquire(f), f.Fetch), 0
		for i := range c.reads {
			if _, err := reader.ReadCached(make([]byte, c.size), int64(c.from+i*c.step), netfsread.HoleFail); err != nil {
				waits++
			}
			r.Check(reader, f, c.from+i*c.step, c.size)
			tk.Check(t, reader.Flush(t.Context()))
		}
		if tk.Equal(t, name+": bytes fetched", f.Fetched.Load(), int64(c.wanted*g)); waits > 10 {
			t.Errorf("%s: %d reads have waited", name, waits)
		}
	}
}

func TestReadAheadThatWasWastedIsNotRepeated(t *testing.T) {
	r, opts := rig.New(t), netfsread.Options{Budget: netfsread.NewBudget(64 << 20)}
	extra := func(key string, size int) int64 {
		f := rig.NewFile(key, 16<<20)
		reader, err := netfsread.Open(r.Acquire(f), f.Fetch, opts)
		tk.Check(t, err)
		for off := 0; off < size; off += g {
			r.Check(reader, f, off, g)
		}
		tk.Check(t, errors.Join(reader.Flush(t.Context()), reader.Close()))
		return f.Fetched.Load() - int64(size)
	}
	tk.Equal(t, "the first head has read-ahead", extra("a", 2<<20) > 0, true)
	tk.Equal(t, "read-ahead for the second", extra("b", 2<<20), 0)
	extra("c", 16<<20)
	tk.Equal(t, "a head after a whole file has read-ahead", extra("d", 2<<20) > 0, true)
}

func TestHolesTakeNoSpace(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 64*g+10)
	f.Write(make([]byte, 62*g), g+100)
	reader := r.Open(r.Acquire(f), func(ctx context.Context, p []byte, off int64) (int, error) {
		if off < g+100 {
			return f.Fetch(ctx, p[:min(int64(len(p)), g+100-off)], off)
		} else if off < 63*g+100 {
			return int(min(int64(len(p)), 63*g+100-off)), netfsread.ErrHole
		}
		return f.Fetch(ctx, p, off)
	})
	r.Check(reader, f, 0, len(f.Data()))
	tk.Check(t, reader.Close())
	r.Restart()
	r.Hits(f)
	if stored := tk.Allocated(t, filepath.Dir(r.OnlyBlob())); stored > 4*g {
		t.Fatalf("it takes %d bytes", stored)
	}
}
