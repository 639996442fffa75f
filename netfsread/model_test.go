package netfsread_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
)

var errFlaky = errors.New("flaky server")

// A modelFile is a file, its client, and what the cache must be holding of it.
type modelFile struct {
	*rig.File
	cookie *cookie.Cookie
	reader *netfsread.Reader
	held   map[int]bool // granules that must be hits

	mu      sync.Mutex
	random  *rand.Rand
	refetch atomic.Int64 // 1 + the offset of a fetch that should have been a hit
	flaky   atomic.Bool
}

func (m *modelFile) fetch(ctx context.Context, p []byte, off int64) (int, error) {
	m.mu.Lock()
	dice, cut := m.random.IntN(10), 1+m.random.IntN(len(p))
	if m.held[int(off/g)] {
		m.refetch.Store(off + 1)
	}
	m.mu.Unlock()
	switch {
	case dice < 3 && m.flaky.Load():
		return 0, errFlaky
	case dice < 6:
		p = p[:cut]
	}
	return m.Fetch(ctx, p, off)
}

// hold sets whether the granules from off to end must be hits.
func (m *modelFile) hold(off, end int, held bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i := off / g; i*g < end; i++ {
		m.held[i] = held
	}
}

type model struct {
	rig   *rig.Rig
	files []*modelFile
}

const modelSize = 6 * g

// position favours the edges of granules.
var position = rapid.OneOf(rapid.IntRange(0, modelSize), rapid.Custom(func(t *rapid.T) int {
	return max(rapid.IntRange(0, modelSize/g).Draw(t, "granule")*g+rapid.IntRange(-1, 1).Draw(t, "skew"), 0)
}))

func must(t *rapid.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func (m *model) open(t *rapid.T) {
	for _, f := range m.files {
		f.cookie = m.rig.Acquire(f.File)
		var err error
		f.reader, err = netfsread.Open(f.cookie, f.fetch, netfsread.Options{})
		must(t, err)
	}
}

func (m *model) close(t *rapid.T) {
	for _, f := range m.files {
		must(t, f.reader.Close(), f.cookie.Relinquish(false))
	}
}

func (m *model) pick(t *rapid.T) *modelFile {
	return m.files[rapid.IntRange(0, len(m.files)-1).Draw(t, "file")]
}

func (m *model) read(t *rapid.T) {
	f := m.pick(t)
	f.flaky.Store(rapid.Bool().Draw(t, "flaky"))
	data, errs := f.Data(), make([]error, rapid.IntRange(1, 3).Draw(t, "readers"))
	var readers sync.WaitGroup
	var whole [][2]int
	for i := range errs {
		off, got := position.Draw(t, "offset"), make([]byte, position.Draw(t, "size"))
		want := data[min(off, len(data)):min(off+len(got), len(data))]
		if !f.flaky.Load() && len(want) > 0 {
			whole = append(whole, [2]int{off, off + len(want)})
		}
		readers.Go(func() {
			n, err := f.reader.ReadAt(got, int64(off))
			switch {
			case n > len(want) || string(got[:n]) != string(want[:n]):
				errs[i] = fmt.Errorf("wrong bytes among %d at %d", n, off)
			case errors.Is(err, errFlaky) && f.flaky.Load():
			case n < len(want) || (n < len(got)) != errors.Is(err, io.EOF):
				errs[i] = fmt.Errorf("read %d of %d bytes at %d: %w", n, len(want), off, err)
			}
		})
	}
	readers.Wait()
	must(t, append(errs, f.reader.Flush(context.Background()))...)
	if off := f.refetch.Load(); off > 0 {
		t.Fatalf("offset %d was fetched though it was cached", off-1)
	}
	for _, span := range whole {
		f.hold(span[0], span[1], true)
	}
}

func (m *model) invalidate(t *rapid.T) {
	f := m.pick(t)
	f.Set(tk.Bytes(rapid.Uint64().Draw(t, "seed"), position.Draw(t, "size")))
	f.hold(0, 3*modelSize, false)
	must(t, f.cookie.Invalidate(f.Aux(), f.Size()))
}

func (m *model) resize(t *rapid.T) {
	f := m.pick(t)
	must(t, f.cookie.PrepareWrite())
	f.Resize(position.Draw(t, "size"))
	f.hold(len(f.Data())+g-1, 3*modelSize, false)
	must(t, f.cookie.Resize(f.Size()), f.cookie.Update(f.Aux()))
}

func (m *model) write(t *rapid.T) {
	f := m.pick(t)
	off, p := position.Draw(t, "offset"), tk.Bytes(rapid.Uint64().Draw(t, "seed"), 1+position.Draw(t, "size"))
	must(t, f.cookie.PrepareWrite())
	f.Write(p, off)
	must(t, f.cookie.Write(p, int64(off)), f.cookie.Update(f.Aux()))
	f.hold(off+g-1, (off+len(p))/g*g, true)
}

func (m *model) restart(t *rapid.T) {
	m.close(t)
	m.rig.Restart()
	m.open(t)
}

func TestAgainstAModel(t *testing.T) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "40", "rapid.nofailfile": "true"} {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue {
			tk.Check(t, flag.Set(name, value))
		}
	}
	dir := tk.CacheDir(t)
	rapid.Check(t, func(rt *rapid.T) {
		must(rt, os.RemoveAll(dir))
		m := &model{rig: rig.On(t, cache.Config{Dir: dir, Limits: rig.Lenient}, "vol")}
		defer m.rig.Stop()
		for _, key := range []string{"a", "dir/b"} {
			m.files = append(m.files, &modelFile{
				File: rig.NewFile(key, position.Draw(rt, "size")), held: map[int]bool{},
				random: rand.New(rand.NewPCG(rapid.Uint64().Draw(rt, "dice"), 0)),
			})
		}
		m.open(rt)
		rt.Repeat(map[string]func(*rapid.T){
			"read": m.read, "read more": m.read, "invalidate": m.invalidate, "resize": m.resize, "write": m.write,
			"restart": m.restart, "sync": func(t *rapid.T) { must(t, m.rig.Cache.Sync()) },
		})
		m.close(rt)
		m.rig.CheckUsage()
	})
}

// Each byte of the file is the same in every version that has it, so any read
// that races with the changes has one right answer.
func TestReadsRacingWithAppendsAndTruncations(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 3000)
	data, c := f.Data(), r.Acquire(f)
	for _, confirm := range []error{nil, errFlaky} {
		reader, err := netfsread.Open(c, f.Fetch, netfsread.Options{Confirm: func(context.Context, time.Time) error { return confirm }})
		tk.Check(t, err)
		var done atomic.Bool
		var readers sync.WaitGroup
		for i := range 3 {
			readers.Go(func() {
				for off, got := i, make([]byte, 1500); !done.Load(); off = (off + 701) % len(data) {
					if n, _ := reader.ReadAt(got, int64(off)); string(got[:n]) != string(data[off:off+n]) {
						t.Errorf("wrong bytes among %d at %d", n, off)
					}
				}
			})
		}
		for i := range 300 {
			size := 1 + i*37%2000
			f.Set(data[:size])
			tk.Check(t, errors.Join(c.Invalidate(f.Aux(), int64(size)), c.PrepareWrite()))
			f.Set(data)
			tk.Check(t, errors.Join(c.Write(data[size:], int64(size)), c.Resize(int64(size)), c.Update(f.Aux())))
		}
		done.Store(true)
		readers.Wait()
		tk.Check(t, reader.Close())
	}
}
