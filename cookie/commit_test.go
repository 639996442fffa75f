package cookie_test

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"

	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
)

func TestARenameBesideTheFirstCommitKeepsTheData(t *testing.T) {
	r, f := rig.Faulty(t), rig.NewFile("f", 4*rig.Granule)
	c := r.Acquire(f)
	tk.Check(t, c.Use())
	r.ReadVia(c, f)
	rename := sync.OnceValue(func() error { return c.Rename("g") })
	r.Inject(func(op, path string) error {
		if op == "fdatasync" && strings.Contains(path, "/@") {
			return rename()
		}
		return nil
	})
	tk.Check(t, errors.Join(r.Cache.Sync(), c.Unuse(), c.Relinquish(false)))
	r.Restart()
	f.Key = "g"
	r.Hits(f)
}

func TestWhatIsCutOffBesideACommitIsNotRecorded(t *testing.T) {
	r, f := rig.Faulty(t), rig.NewFile("f", 200*rig.Granule)
	c, written := r.Acquire(f), tk.Bytes(7, 80*rig.Granule)
	f.Write(written, 0)
	tk.Check(t, errors.Join(c.Use(), c.PrepareWrite(), c.Write(written, 0), c.Update(f.Aux())))
	limits := rig.Lenient
	limits.MaxSize = 16 << 20
	lower := sync.OnceValue(func() error { return r.Cache.SetLimits(limits) })
	var cut atomic.Bool
	stop := r.Inject(func(op, path string) error {
		if op == "punch" {
			cut.Store(true)
		} else if op == "read" && strings.Contains(path, "/@") && !cut.Load() { // for a hash
			time.Sleep(40 * time.Millisecond)
			return lower()
		}
		return nil
	})
	tk.Eventually(t, "it is cut down", func() bool { return r.Cache.Sync() == nil && cut.Load() })
	stop()
	tk.Check(t, errors.Join(c.Unuse(), c.Relinquish(false)))
	r.Restart()
	r.Read(f)
}
