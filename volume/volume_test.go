package volume_test

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

func reacquire(t *testing.T, r *rig.Rig, invalidate bool, coherency string) {
	t.Helper()
	tk.Check(t, r.Volume.Relinquish(invalidate))
	var err error
	r.Volume, err = volume.Acquire(r.Cache, r.VolumeKey, []byte(coherency))
	tk.Check(t, err)
	tk.Check(t, r.Volume.Wait(t.Context()))
}

func TestFolderLayout(t *testing.T) {
	r := rig.New(t)
	reacquire(t, r, true, "fsid")
	dir := r.Config.Dir + "/cache/Ivol"
	fans := tk.Names(t, dir)
	tk.Equal(t, "fans", len(fans), 256)
	tk.Equal(t, "first and last", fans[0]+fans[255], "@00@ff")
	stamp, err := xattr.Get(dir, "user.CacheFiles.cache")
	tk.Check(t, err)
	tk.Equal(t, "xattr", string(stamp), "\x00\x00\x00\x00fsid")
	r.CheckUsage()
}

func TestCoherencyAndInvalidation(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 5000)
	graves := func() int { return len(tk.Names(t, r.Config.Dir+"/graveyard")) }
	r.Misses(f)
	reacquire(t, r, false, "")
	r.Hits(f)
	tk.Equal(t, "graves", graves(), 0)

	reacquire(t, r, false, "other")
	r.Misses(f)
	tk.Equal(t, "graves", graves(), 1)

	reacquire(t, r, true, "other")
	r.Misses(f)
	tk.Equal(t, "graves", graves(), 2)
	r.CheckUsage()
}

func TestOneOwner(t *testing.T) {
	r := rig.New(t)
	other := rig.On(t, r.Config, "other")
	_, err := volume.Acquire(other.Cache, "vol", []byte("must not matter"))
	tk.Is(t, err, volume.ErrBusy)
	tk.Contains(t, err.Error(), "PID "+strconv.Itoa(os.Getpid()))
	tk.Equal(t, "graves", len(tk.Names(t, r.Config.Dir+"/graveyard")), 0)
}

func TestRelinquish(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 5000)
	old, c := r.Volume, r.Acquire(f)
	r.ReadVia(c, f)
	reacquire(t, r, false, "")
	tk.Equal(t, "state", old.State(), volume.Relinquished)
	tk.Is(t, old.Relinquish(false), volume.ErrState)
	_, err := cookie.Acquire(old, "g", nil, 0)
	tk.Is(t, err, cookie.ErrState)
	tk.Equal(t, "bytes that a leftover cookie fetches", r.ReadVia(c, f), f.Size())
	r.Hits(f)
}

func TestKeys(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 10)
	for _, key := range []string{"a/b", "..", "\x00\xff", strings.Repeat("k", 300), strings.Repeat("k", volume.MaxKey)} {
		other := rig.On(t, r.Config, key)
		other.Misses(f)
		other.Hits(f)
	}
	tk.Equal(t, "volumes", len(tk.Names(t, r.Config.Dir+"/cache")), 6)
	for _, bad := range [][2]int{{0, 0}, {volume.MaxKey + 1, 0}, {1, volume.MaxCoherency + 1}} {
		_, err := volume.Acquire(r.Cache, strings.Repeat("k", bad[0]), make([]byte, bad[1]))
		tk.Is(t, err, volume.ErrInvalid)
	}
}

func TestAcquireDoesNotWaitForTheDisk(t *testing.T) {
	r, f := rig.Faulty(t), rig.NewFile("f", 5000)
	for _, acquire := range []func(*cache.Cache, string, []byte) (*volume.Volume, error){volume.Acquire, volume.AcquireAsync} {
		tk.Check(t, r.Volume.Relinquish(true))
		stalled := make(chan struct{})
		remove := r.Inject(func(string, string) error { <-stalled; return nil })
		var err error
		r.Volume, err = acquire(r.Cache, "vol", nil)
		tk.Check(t, err)
		tk.Equal(t, "state", r.Volume.State(), volume.Creating)
		r.Misses(f)
		remove()
		close(stalled)
		tk.Check(t, r.Volume.Wait(t.Context()))
		r.Misses(f)
		r.Hits(f)
	}
	tk.Equal(t, "log", r.Log(), "")
}

func TestABusyVolumeRunsUncachedUntilItIsFree(t *testing.T) {
	owner, f := rig.New(t), rig.NewFile("f", 5000)
	owner.Misses(f)
	second := rig.On(t, owner.Config, "other")
	tk.Check(t, second.Volume.Relinquish(false))
	var err error
	second.Volume, err = volume.AcquireAsync(second.Cache, "vol", nil)
	tk.Check(t, err)
	tk.Is(t, second.Volume.Wait(t.Context()), volume.ErrBusy)
	tk.Eventually(t, "it has said so", func() bool {
		second.Misses(f)
		return strings.Contains(second.Log(), "nothing is cached until the volume is free")
	})
	owner.Stop()
	tk.Eventually(t, "it hits", func() bool { return second.Read(f) == 0 })
}

func TestRelinquishWithNewCoherencyData(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 5000)
	r.Misses(f)
	tk.Is(t, r.Volume.RelinquishAs(make([]byte, volume.MaxCoherency+1)), volume.ErrInvalid)
	tk.Check(t, r.Volume.RelinquishAs([]byte("next")))
	var err error
	r.Volume, err = volume.Acquire(r.Cache, r.VolumeKey, []byte("next"))
	tk.Check(t, err)
	r.Hits(f)
	reacquire(t, r, false, "")
	r.Misses(f)

	tk.Check(t, r.Cache.Withdraw())
	tk.Is(t, r.Volume.RelinquishAs([]byte("later")), cache.ErrOutOfService)
	r.Cache = nil
}

// Only so many invalidations can be remembered while they cannot be carried out.
func TestAnyNumberOfInvalidationsOutlastAnOutageAndCostNothingElse(t *testing.T) {
	// The first takes the cache out of service, and the second does not.
	for _, fault := range []error{unix.EIO, unix.EMFILE} {
		for _, restart := range []bool{false, true} {
			r, kept := rig.Faulty(t), rig.NewFile("kept", 5000)
			gone := []*rig.File{rig.NewFile("first", 5000), rig.NewFile("last", 5000), rig.NewFile(strings.Repeat("long", 100), 5000)}
			for _, f := range append(gone, kept) {
				r.Misses(f)
			}
			tk.Check(t, r.Volume.Pin(kept.Key))
			r.Restart()
			restore := r.Inject(func(string, string) error { return fault })
			tk.Is(t, r.Volume.Evict(gone[0].Key), fault)
			tk.Eventually(t, "the folder is closed", func() bool { return r.Volume.State() == volume.Detached || errors.Is(fault, unix.EMFILE) })
			var others []string
			for i := range 10_000 {
				others = append(others, strconv.Itoa(i))
			}
			tk.Equal(t, "Evict fails", r.Volume.Evict(append(others, gone[1].Key, gone[2].Key)...) != nil, true)
			if restore(); restart {
				r.Restart()
			}
			tk.Eventually(t, "the volume has its folder", func() bool { return r.Volume.Wait(t.Context()) == nil })
			for _, f := range gone {
				r.Misses(f)
				r.Hits(f)
			}
			r.Hits(kept)
			pinned, err := r.Volume.Pinned(kept.Key)
			tk.Check(t, err)
			tk.Equal(t, "pinned", pinned, true)
		}
	}
}

func TestAFanThatIsASymlinkIsReplaced(t *testing.T) {
	for _, running := range []bool{false, true} {
		r, f, outside := rig.New(t), rig.NewFile("ocuments", 10), tk.Scratch(t)
		tk.WriteFile(t, outside+"/Documents/thesis", []byte("precious"))
		fan := r.Config.Dir + "/cache/Ivol/" + layout.FanName(layout.FanOf(f.Key))
		tk.Check(t, errors.Join(os.Remove(fan), os.Symlink(outside, fan)))
		if !running {
			r.Restart()
		}
		tk.Eventually(t, "it hits", func() bool { return r.Read(f) == 0 })
		tk.Equal(t, "the file outside", string(tk.ReadFile(t, outside+"/Documents/thesis")), "precious")
	}
}

// On ext4 a folder takes blocks for its names and its xattrs.
func TestTheFolderItselfIsCountedOnce(t *testing.T) {
	r := rig.FaultyOn(t, tk.NewLoop(t, "ext4", 64<<20).Dir+"/root")
	ledger := inner.Of(r.Cache).Root().Ledger
	recount := func() {
		before, err := ledger.BeginScan(false)
		tk.Check(t, errors.Join(err, ledger.Recount(before, usage.Amount{Bytes: tk.Allocated(t, r.Config.Dir)})))
	}
	isRight := func(when string) {
		t.Helper()
		totals, err := ledger.Totals()
		if tk.Check(t, err); !totals.Inexact { // which has the keeper count again
			tk.Equal(t, "the count "+when, totals.Named.Bytes, tk.Allocated(t, r.Config.Dir))
		}
		recount()
	}
	remove := r.Inject(func(op, path string) error {
		if op == "stat" && strings.Contains(path, "Inew") {
			recount()
		}
		return nil
	})
	v, err := volume.Acquire(r.Cache, "new", nil)
	tk.Check(t, errors.Join(err, v.Wait(t.Context())))
	remove()
	isRight("after scans beside its making")
	for i := range 20 {
		tk.Check(t, inner.Of(v).WriteList(fmt.Sprintf("S%0200d", i), []byte("list")))
		isRight("after a new list")
	}
	tk.Check(t, v.Relinquish(false))
}
