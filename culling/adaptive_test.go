package culling_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/culling"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/workload"
)

const (
	room     = 200
	fileSize = 128 << 10
)

func withPolicy(t *testing.T, size int64, policy cache.CullPolicy) *rig.Rig {
	t.Helper()
	limits := rig.Lenient
	limits.MaxSize = size
	return rig.On(t, cache.Config{Dir: tk.CacheDir(t), Limits: limits, CullPolicy: policy}, "vol")
}

func roomy(t *testing.T, policy cache.CullPolicy) *rig.Rig {
	t.Helper()
	return withPolicy(t, room*(fileSize+4096)+2<<20, policy)
}

// pacedHitRatio lets the commits and the keeper keep up with the reads. On a busy machine, a cache
// this small is otherwise turned over between two scans, and the policy learns nothing.
func pacedHitRatio(r *rig.Rig, reads []int) (ratio float64) {
	for some := range slices.Chunk(reads, 4) {
		ratio += r.HitRatio(some, fileSize) * float64(len(some)) / float64(len(reads))
		tk.Check(r.T, r.Cache.Sync())
		tk.Eventually(r.T, "the keeper has culled", func() bool {
			usage, err := r.Cache.Usage()
			tk.Check(r.T, err)
			return usage.Bytes <= usage.Limits.MaxSize*96/100
		})
	}
	return ratio
}

// Each advice rests on a dozen objects, and which those are depends on when the keeper runs. One
// that is wrong costs a cache this small a tenth of its hits, so a workload gets several tries.
func TestWhatIsUsefulStays(t *testing.T) {
	const tries = 4
	for _, w := range workload.All(room) {
		t.Run(w.Name, func(t *testing.T) {
			var got []float64
			for range tries {
				r := roomy(t, "")
				keep(t, r)
				pacedHitRatio(r, w.WarmUp)
				ratio := pacedHitRatio(r, w.Reads)
				if r.CheckUsage(); ratio >= 0.9*w.Least {
					return
				}
				got = append(got, ratio)
			}
			t.Fatalf("it hits %.3f; want %.3f", got, w.Least)
		})
	}
}

func TestALoopIsSeenAcrossRestarts(t *testing.T) {
	epoch := workload.All(room)[0].Reads[:room*6/5]
	for policy, hits := range map[cache.CullPolicy]bool{cache.Adaptive: true, cache.LRU: false} {
		r, got := roomy(t, policy), 0.0
		for range 3 {
			k := culling.Keep(r.Cache)
			got = pacedHitRatio(r, epoch)
			k.Stop()
			r.Restart()
		}
		if hits && got < 0.6 || !hits && got > 0.1 {
			t.Errorf("%v: the third epoch hits %.3f", policy, got)
		}
	}
}

// hotSet reads 12 files of 1 MiB twice, and returns a check that they still hit.
func hotSet(r *rig.Rig) (stillHits func()) {
	hot := []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11}
	r.HitRatio(slices.Repeat(hot, 2), 1<<20)
	r.Restart()
	return func() { tk.Equal(r.T, "hit ratio of the hot set", r.HitRatio(hot, 1<<20), 1) }
}

func TestAFileLargerThanTheCapKeepsAPartAndLeavesRoom(t *testing.T) {
	r, film := withPolicy(t, 48<<20, ""), rig.NewFile("film", 80<<20)
	stillHot := hotSet(r)
	keep(t, r)
	r.Misses(film)
	stillHot()
	if fetched := r.Read(film); fetched > 60<<20 {
		t.Fatalf("the second read fetched %d MiB", fetched>>20)
	}
	stillHot()
}

func TestALargeFileGivesWay(t *testing.T) {
	for _, policy := range []cache.CullPolicy{cache.Adaptive, cache.LRU} {
		for _, open := range []bool{true, false} {
			t.Run(fmt.Sprint(policy, "/open=", open), func(t *testing.T) {
				r, film, small := withPolicy(t, 48<<20, policy), rig.NewFile("film", 80<<20), rig.NewFile("small", 8<<20)
				keep(t, r)
				c := r.Acquire(film)
				reader := r.Open(c, film.Fetch)
				if r.Check(reader, film, 0, 70<<20); !open {
					tk.Check(t, errors.Join(reader.Close(), c.Relinquish(false)))
				}
				tk.Eventually(t, "another file is cached", func() bool { return r.Read(small) == 0 })
				if !open {
					c = r.Acquire(film)
				}
				if kept, err := r.Volume.Cached(film.Key, film.Aux(), film.Size()); err != nil || kept < 16<<20 {
					t.Fatalf("the large file keeps %d MiB: %v", kept>>20, err)
				}
				r.Check(r.Open(c, film.Fetch), film, 0, 80<<20)
			})
		}
	}
}

func TestALargeFileThatFitsDisplacesAHotSetOnlyOnceItIsReadAgain(t *testing.T) {
	r, model := withPolicy(t, 32<<20, ""), rig.NewFile("model", 24<<20)
	stillHot := hotSet(r)
	keep(t, r)
	r.Misses(model)
	stillHot()
	r.Read(model)
	tk.Eventually(t, "the large file hits", func() bool { return r.Read(model) == 0 })
}

func TestAnObjectFromTheFutureGoesFirst(t *testing.T) {
	r := withPolicy(t, 0, cache.LRU)
	for _, key := range "abcd" {
		r.Misses(rig.NewFile(string(key), 4<<20))
	}
	r.Restart()
	paths, _ := filepath.Glob(r.Config.Dir + "/cache/*/*/Dc")
	tk.Check(t, os.Chtimes(paths[0], time.Now().AddDate(1, 0, 0), time.Time{}))
	keep(t, r)
	limits := rig.Lenient
	limits.MaxSize = 16 << 20
	tk.Check(t, r.Cache.SetLimits(limits))
	tk.Eventually(t, "it is culled", func() bool { return names(t, r) == "abd" })
}

func TestAPinCountsFromTheMomentItIsMade(t *testing.T) {
	r := withPolicy(t, 0, cache.LRU)
	for _, key := range "abcdef" {
		r.Misses(rig.NewFile(string(key), 4<<20))
	}
	r.Restart()
	keep(t, r)
	shrink := func(size int64, want string) {
		limits := rig.Lenient
		limits.MaxSize = size
		tk.Check(t, r.Cache.SetLimits(limits))
		tk.Eventually(t, want+" are left", func() bool { return names(t, r) == want })
	}
	tk.Check(t, r.Volume.Pin("a"))
	shrink(24<<20, "acdef")
	tk.Check(t, r.Volume.Pin("c")) // which the keeper's plan has as next
	shrink(20<<20, "acef")
	tk.Check(t, r.Volume.Unpin("a"))
	shrink(8<<20, "c")
}

// A mapping in passthrough outlives the descriptor, and so the lock.
func TestABlobThatIsMappedIsNeverCutDown(t *testing.T) {
	r, f := withPolicy(t, 0, ""), rig.NewFile("model", 40<<20)
	r.Misses(f)
	r.Restart()
	blob := tk.Open(t, r.OnlyBlob(), os.O_RDONLY)
	pages, err := unix.Mmap(int(blob.Fd()), 0, 40<<20, unix.PROT_READ, unix.MAP_SHARED)
	tk.Check(t, errors.Join(err, blob.Close()))
	defer unix.Munmap(pages)
	keep(t, r)
	limits := rig.Lenient
	limits.MaxSize = 32 << 20
	tk.Check(t, r.Cache.SetLimits(limits))
	tk.Eventually(t, "the cap holds", func() bool { return tk.Allocated(t, r.Config.Dir) < limits.MaxSize })
	tk.SameBytes(t, "the mapping", pages, f.Data())
}
