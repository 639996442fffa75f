package cookie_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
)

func await(t *testing.T, c *cookie.Cookie, want cookie.State) {
	t.Helper()
	tk.Eventually(t, "the cookie is "+string(want), func() bool { return c.State() == want })
}

func locked(t *testing.T, path string) bool {
	t.Helper()
	f, err := os.Open(path)
	tk.Check(t, err)
	defer f.Close()
	return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil
}

func TestLifeOfACookie(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 1000)
	c := r.Acquire(f)
	tk.Equal(t, "state", c.State(), cookie.Quiescent)
	tk.Check(t, c.Use())
	await(t, c, cookie.Creating)
	r.ReadVia(c, f)
	tk.Equal(t, "state", c.State(), cookie.Active)

	tk.Eventually(t, "the blob is committed while in use", func() bool { return len(tk.Blobs(t, r.Config.Dir)) == 1 })
	tk.Equal(t, "locked while in use", locked(t, r.OnlyBlob()), true)
	tk.Check(t, c.Unuse())
	tk.Equal(t, "state", c.State(), cookie.Idle)
	await(t, c, cookie.Quiescent)
	tk.Eventually(t, "the lock is gone", func() bool { return !locked(t, r.OnlyBlob()) })

	tk.Equal(t, "bytes fetched", r.ReadVia(c, f), 0)
	tk.Check(t, c.Relinquish(true))
	tk.Equal(t, "state", c.State(), cookie.Dropped)
	tk.Equal(t, "blobs after retiring", len(tk.Blobs(t, r.Config.Dir)), 0)
	r.CheckUsage()
}

func TestMisuse(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 10)
	c := r.Acquire(f)
	for _, err := range []error{c.Unuse(), c.PrepareWrite(), c.Write([]byte{1}, 0), c.Resize(1), c.Update(nil), c.Rename("g")} {
		tk.Is(t, err, cookie.ErrState)
	}
	_, err := cookie.Acquire(r.Volume, "f", nil, 0)
	tk.Is(t, err, cookie.ErrBusy)
	tk.Check(t, c.Use())
	tk.Is(t, c.Relinquish(false), cookie.ErrState)
	r.Acquire(rig.NewFile("g", 1))
	tk.Is(t, c.Rename("g"), cookie.ErrBusy)
	for _, err := range []error{
		c.Write([]byte{1}, -1), c.Resize(-1), c.Update(make([]byte, cookie.MaxAux+1)), c.Invalidate(nil, -1),
		c.Rename(""), c.Rename(strings.Repeat("k", cookie.MaxKey+1)),
	} {
		tk.Is(t, err, cookie.ErrInvalid)
	}
	tk.Check(t, c.Unuse())
	tk.Check(t, c.Relinquish(false))
	for _, err := range []error{c.Use(), c.Invalidate(nil, 0), c.Relinquish(false)} {
		tk.Is(t, err, cookie.ErrState)
	}
}

func TestUseDoesNotWaitForTheLookUp(t *testing.T) {
	r := rig.Faulty(t)
	gate := make(chan struct{})
	defer r.Inject(func(string, string) error { <-gate; return nil })()
	c := r.Acquire(rig.NewFile("f", 10))
	tk.Check(t, c.Use())
	tk.Equal(t, "state", c.State(), cookie.LookingUp)
	close(gate)
	await(t, c, cookie.Creating)
}

func TestBlobOnDisk(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("name", 0x1234)
	r.Misses(f)
	tk.Equal(t, "blobs before the commit", len(tk.Blobs(t, r.Config.Dir)), 0)
	tk.Check(t, r.Cache.Sync())
	path := r.OnlyBlob()
	tk.Equal(t, "path", path, fmt.Sprintf("%s/cache/Ivol/@%02x/Dname", r.Config.Dir, xxhash.Sum64String("name")%256))
	tk.SameBytes(t, "blob", tk.ReadFile(t, path), f.Data())
	header, err := xattr.Get(path, "user.CacheFiles.cache")
	tk.Check(t, err)
	tk.Equal(t, "header", fmt.Sprintf("%x", header), "0000000000001234"+"0000000000001234"+"01"+"04"+"7630")
}

func TestCommitOrder(t *testing.T) {
	r := rig.Faulty(t)
	r.Misses(rig.NewFile("first", 10))
	tk.Check(t, r.Cache.Sync()) // which syncs the volume's folder too
	r.Misses(rig.NewFile("f", 10))
	var mu sync.Mutex
	var calls []string
	defer r.Inject(func(op, _ string) error {
		mu.Lock()
		defer mu.Unlock()
		if op == "link" || op == "setxattr" || strings.HasSuffix(op, "sync") {
			calls = append(calls, op)
		}
		return nil
	})()
	tk.Check(t, r.Cache.Sync())
	tk.Equal(t, "calls", strings.Join(calls, " "), "fdatasync setxattr setxattr link fsync fsync")
}

func TestCoherencyCheck(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 1000)
	r.Misses(f)
	r.Restart()
	f.Set(tk.Bytes(1, 1000))
	r.Misses(f)
	tk.Equal(t, "misses for aux data", r.Cache.Stats().Misses["aux"], 1)
	r.Restart()
	longer := rig.NewFile("f", 0)
	longer.Set(tk.Bytes(2, 1001)) // the same aux data
	r.Misses(longer)
	tk.Equal(t, "misses for size", r.Cache.Stats().Misses["size"], 1)
	r.Hits(longer)
	r.CheckUsage()
}

func TestAwkwardKeys(t *testing.T) {
	r := rig.New(t)
	var files []*rig.File
	for _, key := range []string{"a/b", "..", "sp ace", "\x00\n\xff", strings.Repeat("k", 253), strings.Repeat("k", 254), strings.Repeat("/", cookie.MaxKey)} {
		files = append(files, rig.NewFile(key, 100))
		r.Misses(files[len(files)-1])
	}
	r.Restart()
	for _, f := range files {
		r.Hits(f)
	}
	r.CheckUsage()
}

func TestAnotherKeysBlobIsAMiss(t *testing.T) {
	r := rig.New(t)
	a, b := rig.NewFile(strings.Repeat("a", 300), 100), rig.NewFile(strings.Repeat("b", 300), 100)
	r.Misses(a)
	r.Misses(b)
	r.Stop()
	blobs := tk.Blobs(t, r.Config.Dir)
	tk.Check(t, unix.Renameat2(unix.AT_FDCWD, blobs[0], unix.AT_FDCWD, blobs[1], unix.RENAME_EXCHANGE)) // as if their hashes collided
	r.Start()
	r.Misses(a)
	r.Misses(b)
}

func TestLocalWrites(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 2*rig.Granule+10)
	c := r.Acquire(f)
	tk.Check(t, c.Use())
	r.ReadVia(c, f)
	tk.Check(t, r.Cache.Sync())
	tk.Check(t, c.PrepareWrite())
	header, err := xattr.Get(r.OnlyBlob(), "user.CacheFiles.cache")
	tk.Check(t, err)
	tk.Equal(t, "content state on disk", header[17], 5)

	for _, off := range []int{rig.Granule - 2, 5*rig.Granule + 1} {
		f.Write([]byte("edit"), off)
		tk.Check(t, c.Write([]byte("edit"), int64(off)))
	}
	f.Resize(9 * rig.Granule)
	tk.Check(t, c.Resize(f.Size()))
	tk.Check(t, c.Update(f.Aux()))
	tk.Check(t, c.Rename("g"))
	f.Key = "g"
	// The gap before the second write is the only part that is not known.
	tk.Equal(t, "bytes fetched", r.ReadVia(c, f) <= 2*rig.Granule, true)
	r.Restart()
	r.Hits(f)
	tk.Equal(t, "name", filepath.Base(r.OnlyBlob()), "Dg")
	r.CheckUsage()
}

func TestUnfinishedWriteIsDiscarded(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 100)
	r.Misses(f)
	tk.Check(t, r.Cache.Sync())
	c := r.Acquire(f)
	tk.Check(t, c.Use())
	tk.Check(t, c.Write([]byte("the server never took this"), 0))
	r.Restart()
	r.Misses(f)
	tk.Equal(t, "misses for dirt", r.Cache.Stats().Misses["dirty"], 1)
}

// On 1 KiB blocks an xattr holds under 1,000 bytes.
func TestLargeRecordGoesToACompanion(t *testing.T) {
	loop := tk.NewLoop(t, "ext4", 128<<20, "-b", "1024")
	r := rig.On(t, cache.Config{Dir: loop.Dir + "/root"}, "vol")
	f := rig.NewFile("f", 160*rig.Granule)
	c := r.Acquire(f)
	reader := r.Open(c, f.Fetch)
	r.Check(reader, f, 0, 1)
	tk.Check(t, reader.Close())
	tk.Check(t, r.Cache.Sync())
	fan := filepath.Dir(r.OnlyBlob())
	tk.Equal(t, "files", strings.Join(tk.Names(t, fan), " "), "Df")
	r.ReadVia(c, f)
	r.Restart()
	tk.Equal(t, "files", strings.Join(tk.Names(t, fan), " "), "Df SDf")
	r.Hits(f)
	r.CheckUsage()

	r.Stop()
	tk.Check(t, os.Remove(fan+"/SDf"))
	r.Start()
	r.Misses(f)
}
