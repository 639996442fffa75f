package volume_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/culling"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

func TestCached(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 3*rig.Granule)
	cached := func(aux []byte) int64 {
		bytes, err := r.Volume.Cached(f.Key, aux, f.Size())
		tk.Check(t, err)
		return bytes
	}
	tk.Equal(t, "at first", cached(f.Aux()), 0)
	reader := r.Open(r.Acquire(f), f.Fetch)
	r.Check(reader, f, rig.Granule, 1)
	tk.Check(t, reader.Close())
	for range 2 {
		tk.Equal(t, "of another version", cached([]byte("other")), 0)
		tk.Equal(t, "after a small read", cached(f.Aux()), rig.Granule)
		r.Restart()
	}
	_, err := r.Volume.Cached("", nil, 0)
	tk.Is(t, err, volume.ErrInvalid)
}

func TestPinsOutlastCullingAndRestarts(t *testing.T) {
	r := rig.New(t)
	before, after, beside := rig.NewFile("dir/before", 1<<20), rig.NewFile("dir/after", 1<<20), rig.NewFile("dirt", 1<<20)
	r.Misses(before)
	tk.Check(t, r.Volume.Pin("dir"))
	r.Config.Limits.MaxSize, r.Config.CullPolicy = 8<<20, cache.LRU
	r.Restart()
	defer culling.Keep(r.Cache).Stop()
	flood := func() {
		tk.Check(t, r.Cache.Sync())
		for i := range 12 {
			r.Read(rig.NewFile(fmt.Sprint(i, time.Now()), 1<<20))
		}
	}
	r.Misses(after)
	r.Misses(beside)
	flood()
	r.Hits(before)
	r.Hits(after)
	r.Misses(beside)

	tk.Is(t, r.Volume.Pin("dir/"), volume.ErrInvalid)
	tk.Is(t, r.Volume.Unpin("dir/before"), volume.ErrInvalid)
	for _, want := range []bool{true, false} {
		pinned, err := r.Volume.Pinned("dir/new")
		tk.Check(t, err)
		tk.Equal(t, "pinned", pinned, want)
		tk.Check(t, r.Volume.Unpin("dir"))
	}
	flood()
	r.Misses(before)
}

func TestEvict(t *testing.T) {
	r := rig.New(t)
	committed, fresh, open, beside := rig.NewFile("dir/a", 10), rig.NewFile("dir/b", 10), rig.NewFile("dir/c", 10), rig.NewFile("dirt", 10)
	r.Misses(committed)
	r.Misses(beside)
	r.Restart()
	r.Misses(fresh)
	c := r.Acquire(open)
	tk.Check(t, c.Use())
	r.ReadVia(c, open)

	tk.Check(t, r.Volume.EvictUnder("dir"))
	r.Misses(committed)
	r.Misses(fresh)
	tk.Equal(t, "bytes fetched for the open file", r.ReadVia(c, open), 10)
	r.Hits(beside)
	tk.Check(t, r.Volume.Evict("dirt", "dir"))
	r.Misses(beside)
	r.Hits(fresh)
	tk.Check(t, c.Unuse())
}
