package cookie_test

import (
	"os"
	"strings"
	"testing"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

const golden = "../testdata/cache-v1.tar.gz"

// goldenFile has content that packs small, and differs from place to place.
func goldenFile(key string, size int) *rig.File {
	f := rig.NewFile(key, 0)
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(i>>12 + len(key))
	}
	f.Set(data)
	return f
}

// A release must open the golden cache of each format. To make a new one, set
// WRITE_GOLDEN=1; never replace one that was released.
func TestGoldenCacheOpensAndHits(t *testing.T) {
	sparse := goldenFile("sparse", 4*rig.Granule+9)
	whole := []*rig.File{
		goldenFile("plain", 100), goldenFile("dir/encoded name", rig.Granule+1),
		goldenFile(strings.Repeat("hashed/", 50), 10), goldenFile(strings.Repeat("companion/", 400), 10),
	}
	cfg := cache.Config{Dir: tk.CacheDir(t), Limits: rig.Lenient}
	readParts := func(r *rig.Rig) {
		c := r.Acquire(sparse)
		reader := r.Open(c, sparse.Fetch)
		r.Check(reader, sparse, rig.Granule, 10)
		r.Check(reader, sparse, 4*rig.Granule, 9)
		tk.Check(t, reader.Close())
		tk.Check(t, c.Relinquish(false))
	}
	if os.Getenv("WRITE_GOLDEN") == "1" {
		r := rig.On(t, cfg, "golden")
		for _, f := range whole {
			r.Misses(f)
		}
		readParts(r)
		r.Stop()
		tk.Run(t, "tar", "-czf", golden, "--sparse", "--xattrs", "--numeric-owner", "--sort=name", "-C", cfg.Dir, ".")
		t.Skip("wrote", golden)
	}
	tk.Check(t, os.MkdirAll(cfg.Dir, 0o700))
	tk.Run(t, "tar", "-xzf", golden, "--xattrs", "--no-same-owner", "-C", cfg.Dir)
	r := rig.On(t, cfg, "golden")
	for range 2 { // first by hash, because a copy has broken seals, and then by seal
		for _, f := range whole {
			r.Hits(f)
		}
		readParts(r)
		tk.Equal(t, "bytes fetched for the parts that were cached", sparse.Fetched.Load(), 0)
		r.Restart()
	}
	tk.Equal(t, "bytes fetched for the holes", r.Read(sparse), 3*rig.Granule)
}

func TestLimitsAreTheFormats(t *testing.T) {
	tk.Equal(t, "limits", [4]int{cookie.MaxKey, volume.MaxKey, cookie.MaxAux, volume.MaxCoherency},
		[4]int{layout.MaxKey, layout.MaxKey, layout.MaxAux, layout.MaxAux})
}
