package cookie_test

import (
	"errors"
	"sync"
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
)

// Each way to invalidate is followed at once by a shutdown, or by the disk's return.
func TestAnInvalidationIsCarriedOutOrReported(t *testing.T) {
	ways := map[string]func(*cookie.Cookie, *rig.File) error{
		"same version":  func(c *cookie.Cookie, f *rig.File) error { return c.Invalidate(f.Aux(), f.Size()) },
		"other version": func(c *cookie.Cookie, f *rig.File) error { return c.Invalidate([]byte("other"), f.Size()) },
		"retire":        func(c *cookie.Cookie, _ *rig.File) error { return c.Relinquish(true) },
	}
	for way, invalidate := range ways {
		for _, disk := range []string{"is fine", "comes back", "stays away"} {
			t.Run(way+"/"+disk, func(t *testing.T) {
				r, f := rig.Faulty(t), rig.NewFile("f", 100)
				r.Misses(f)
				r.Restart()
				restore := func() {}
				if disk != "is fine" {
					restore = r.Inject(func(string, string) error { return unix.EIO })
				}
				tk.Check(t, r.Cache.Fail(errors.New("outage")))
				err := invalidate(r.Acquire(f), f)
				if way == "same version" && disk != "is fine" {
					tk.Is(t, err, cache.ErrOutOfService)
				} else {
					tk.Check(t, err)
				}
				if disk == "stays away" {
					tk.Is(t, r.Volume.Relinquish(false), cache.ErrOutOfService)
					restore()
					tk.Check(t, r.Cache.Close())
					r.Start()
					return
				}
				if restore(); way == "same version" && err == nil {
					tk.Equal(t, "blobs before any shutdown", len(tk.Blobs(t, r.Config.Dir)), 0)
				}
				r.Restart() // with no look-up in between
				r.Misses(f)
			})
		}
	}
}

func TestAnOutageCostsNoBlobThatWasWaitingForItsCommit(t *testing.T) {
	r, f := rig.Faulty(t), rig.NewFile("f", 40*rig.Granule)
	c := r.Acquire(f)
	reader := r.Open(c, f.Fetch)
	r.Check(reader, f, 3*rig.Granule, 1)
	tk.Check(t, errors.Join(reader.Flush(t.Context()), r.Cache.Sync()))
	r.Check(reader, f, 20*rig.Granule, 1)
	tk.Check(t, reader.Close())
	restore := r.Inject(func(op, _ string) error {
		if op == "writeback" {
			_ = r.Cache.Fail(errors.New("outage"))
		}
		return nil
	})
	tk.Is(t, r.Cache.Sync(), cache.ErrOutOfService)
	restore()
	tk.Eventually(t, "the cache is back", func() bool { return r.Volume.Wait(t.Context()) == nil })
	r.Restart()
	tk.Equal(t, "bytes fetched", r.Read(f), f.Size()-rig.Granule)
}

func TestASlowSyncIsNoOutage(t *testing.T) {
	calls := map[string]func(*cookie.Cookie, *rig.File) error{
		"PrepareWrite": func(c *cookie.Cookie, f *rig.File) error { return errors.Join(c.PrepareWrite(), c.Update(f.Aux())) },
		"Invalidate":   func(c *cookie.Cookie, f *rig.File) error { return c.Invalidate(f.Aux(), f.Size()) },
	}
	for name, call := range calls {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, f := rig.Faulty(t), rig.NewFile("f", 100)
			r.Misses(f)
			r.Restart()
			c := r.Acquire(f)
			tk.Check(t, c.Use())
			slow := sync.OnceFunc(func() { time.Sleep(cachedir.StallLimit + time.Second/2) })
			r.Inject(func(op, _ string) error {
				if op == "fsync" {
					slow()
				}
				return nil
			})
			tk.Check(t, call(c, f))
			tk.Equal(t, "log", r.Log(), "")
			tk.Equal(t, "it hits", r.ReadVia(c, f) == 0, name == "PrepareWrite")
			tk.Check(t, c.Unuse())
		})
	}
}

func TestAReaderDoesNotWaitForTheSyncOfAnInvalidation(t *testing.T) {
	r, f := rig.Faulty(t), rig.NewFile("f", 100)
	c := r.Acquire(f)
	reader, syncing, read := r.Open(c, f.Fetch), make(chan struct{}), make(chan struct{})
	hold := sync.OnceFunc(func() {
		close(syncing)
		<-read
	})
	r.Inject(func(op, _ string) error {
		if op == "fsync" {
			hold()
		}
		return nil
	})
	invalidated := make(chan error)
	go func() { invalidated <- c.Invalidate(f.Aux(), f.Size()) }()
	<-syncing
	r.Check(reader, f, 0, 100)
	close(read)
	tk.Check(t, <-invalidated)
	tk.Equal(t, "log", r.Log(), "")
}

func TestAnInvalidationAfterTheVolumeHasGoneIsRefused(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 100)
	c := r.Acquire(f)
	r.Restart()
	tk.Is(t, c.Invalidate([]byte("other"), 1), cookie.ErrState)
	tk.Is(t, c.Relinquish(true), cookie.ErrState)
	tk.Equal(t, "state", c.State(), cookie.Dropped)
}
