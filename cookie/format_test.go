package cookie_test

import (
	"fmt"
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

// readGranules reads a byte in some granules of f, and commits each.
func readGranules(r *rig.Rig, f *rig.File, granules ...int) {
	r.T.Helper()
	c := r.Acquire(f)
	for _, i := range granules {
		reader := r.Open(c, f.Fetch)
		r.Check(reader, f, i*rig.Granule, 1)
		tk.Check(r.T, reader.Close())
		tk.Check(r.T, r.Cache.Sync())
	}
	tk.Check(r.T, c.Relinquish(false))
}

// A release must open the golden cache of each format. To make that of a new one, set
// WRITE_GOLDEN=1; never replace one that was released.
func TestGoldenCachesOpenAndHit(t *testing.T) {
	const current = 2
	for version := 1; version <= current; version++ {
		golden := fmt.Sprint("../testdata/cache-v", version, ".tar.gz")
		whole := []*rig.File{
			goldenFile("plain", 100), goldenFile("dir/encoded name", rig.Granule+1),
			goldenFile(strings.Repeat("hashed/", 50), 10), goldenFile(strings.Repeat("companion/", 400), 10),
		}
		sparse := []*rig.File{goldenFile("sparse", 4*rig.Granule+9), goldenFile(strings.Repeat("appended/", 400), 4*rig.Granule+9)}[:min(version, 2)]
		cfg := cache.Config{Dir: tk.CacheDir(t), Limits: rig.Lenient}
		if os.Getenv("WRITE_GOLDEN") == "1" && version == current {
			r := rig.On(t, cfg, "golden")
			for _, f := range whole {
				r.Misses(f)
			}
			for _, f := range sparse {
				readGranules(r, f, 1, 4)
			}
			r.Stop()
			tk.Run(t, "tar", "-czf", golden, "--sparse", "--xattrs", "--numeric-owner", "--sort=name", "-C", cfg.Dir, ".")
			t.Skip("wrote", golden)
		}
		tk.Check(t, os.MkdirAll(cfg.Dir, 0o700))
		tk.Run(t, "tar", "-xzf", golden, "--xattrs", "--no-same-owner", "-C", cfg.Dir)
		r := rig.On(t, cfg, "golden")
		tk.Equal(t, "label", string(tk.ReadFile(t, cfg.Dir+"/cachefilesd-go.format")), fmt.Sprintln("cachefilesd-go format", current))
		for range 3 { // first by hash, because a copy has broken seals, and then by seal
			for _, f := range whole {
				r.Hits(f)
			}
			for _, f := range sparse {
				readGranules(r, f, 1, 4)
				tk.Equal(t, "bytes fetched for the parts that were cached", f.Fetched.Load(), 0)
			}
			r.Restart()
		}
		for _, f := range sparse {
			tk.Equal(t, "bytes fetched for the holes", r.Read(f), 3*rig.Granule)
		}
	}
}

func TestLimitsAreTheFormats(t *testing.T) {
	tk.Equal(t, "limits", [4]int{cookie.MaxKey, volume.MaxKey, cookie.MaxAux, volume.MaxCoherency},
		[4]int{layout.MaxKey, layout.MaxKey, layout.MaxAux, layout.MaxAux})
}
