package culling_test

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/culling"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// inImage returns a client of a cache in a lower layer, which has all of whole and the first granule of part.
func inImage(t *testing.T, whole, part *rig.File) (_ *rig.Rig, upper string) {
	t.Helper()
	tk.NeedRoot(t)
	dir := tk.NewLoop(t, "ext4", 128<<20).Dir
	r := rig.On(t, cache.Config{Dir: dir + "/built/root", Limits: rig.Lenient}, "vol")
	r.Misses(whole)
	reader := r.Open(r.Acquire(part), part.Fetch)
	r.Check(reader, part, rig.Granule, 1)
	tk.Check(t, reader.Close())
	r.Stop()
	tk.Shell(t, dir, "cp -a built lower; rm -r built; mkdir upper work merged") // a copy, as an image is unpacked
	time.Sleep(20 * time.Millisecond)                                           // a tick of the filesystem's clock
	tk.Shell(t, dir, "mount -t overlay overlay -o lowerdir=lower,upperdir=upper,workdir=work,redirect_dir=off merged")
	t.Cleanup(func() { tk.Unmount(t, dir+"/merged") })
	if file, err := os.OpenFile(dir+"/merged", unix.O_TMPFILE|os.O_RDWR, 0o600); err != nil {
		tk.Lacking(t, "O_TMPFILE on overlayfs (Linux 6.10)")
	} else {
		tk.Check(t, file.Close())
	}
	return rig.On(t, cache.Config{Dir: dir + "/merged/root", Limits: rig.Lenient}, "vol"), dir + "/upper/root"
}

func TestACacheInALowerLayer(t *testing.T) {
	for name, test := range map[string]func(r *rig.Rig, whole, part *rig.File, upper string){
		"hits without a copy": func(r *rig.Rig, whole, _ *rig.File, upper string) {
			for range 2 {
				r.Hits(whole)
				r.Restart()
			}
			tk.Equal(r.T, "blobs copied up", len(tk.Blobs(r.T, upper)), 0)
		},
		"is filled": func(r *rig.Rig, _, part *rig.File, _ string) {
			tk.Eventually(r.T, "it hits", func() bool { return r.Read(part) == 0 })
			r.Restart()
			r.Hits(part)
		},
		"is written to": func(r *rig.Rig, whole, _ *rig.File, _ string) {
			c := r.Acquire(whole)
			whole.Write([]byte("new"), 5)
			tk.Check(r.T, errors.Join(c.Use(), c.PrepareWrite(), c.Write([]byte("new"), 5), c.Update(whole.Aux()), c.Unuse(), c.Relinquish(false)))
			r.Misses(whole)
			r.Restart()
			r.Hits(whole)
		},
		"is buried": func(r *rig.Rig, whole, _ *rig.File, _ string) {
			tk.Check(r.T, r.Volume.Relinquish(false))
			var err error
			r.Volume, err = volume.Acquire(r.Cache, "vol", []byte("other"))
			tk.Check(r.T, errors.Join(err, r.Volume.Wait(r.T.Context())))
			r.Misses(whole)
			r.Hits(whole)
		},
		"is culled only for the cap": func(r *rig.Rig, whole, _ *rig.File, _ string) {
			tk.Check(r.T, r.Cache.SetLimits(cache.Limits{Blocks: cache.Watermarks{Run: 99, Cull: 98}}))
			defer culling.Keep(r.Cache).Stop()
			tk.Eventually(r.T, "the keeper gives up", func() bool { return strings.Contains(r.Log(), "over its limits") })
			r.Hits(whole)
			limits := rig.Lenient
			limits.MaxSize = 4 << 20
			tk.Check(r.T, r.Cache.SetLimits(limits))
			tk.Eventually(r.T, "the cap holds", func() bool { return tk.Allocated(r.T, r.Config.Dir) <= limits.MaxSize })
		},
	} {
		t.Run(name, func(t *testing.T) {
			whole, part := rig.NewFile("whole", 10<<20), rig.NewFile("part", 2<<20)
			r, upper := inImage(t, whole, part)
			test(r, whole, part, upper)
			tk.Equal(t, "an outage", strings.Contains(r.Log(), "out of service"), false)
		})
	}
}
