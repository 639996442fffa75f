// Package rig is a library client for tests: a cache, a volume, and files on a
// server in memory.
package rig

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/verify"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// Granule is the unit of caching.
const Granule = store.Granule

// Lenient are limits that hold on a host with hardly any free space.
var Lenient = cache.Limits{Blocks: cache.Watermarks{Run: 2, Cull: 1}, Files: cache.Watermarks{Run: 2, Cull: 1}}

// A Rig is one client process.
type Rig struct {
	T         testing.TB
	Config    cache.Config
	VolumeKey string
	Cache     *cache.Cache
	Volume    *volume.Volume

	fault *atomic.Pointer[disk.Fault] // nil unless it was made with Faulty

	mu  sync.Mutex
	log bytes.Buffer
}

// New starts a client on a new cache.
func New(t testing.TB) *Rig {
	t.Helper()
	return On(t, cache.Config{Dir: testkit.CacheDir(t), Limits: Lenient}, "vol")
}

// On starts a client.
func On(t testing.TB, cfg cache.Config, volumeKey string) *Rig {
	t.Helper()
	return begin(&Rig{T: t, Config: cfg, VolumeKey: volumeKey})
}

// Faulty is New for a test that calls Inject. Its reads never take the shortcut for
// bytes that are in memory.
func Faulty(t testing.TB) *Rig {
	t.Helper()
	return FaultyOn(t, testkit.CacheDir(t))
}

// FaultyOn is Faulty for a cache in dir.
func FaultyOn(t testing.TB, dir string) *Rig {
	t.Helper()
	return begin(&Rig{T: t, Config: cache.Config{Dir: dir, Limits: Lenient}, VolumeKey: "vol", fault: new(atomic.Pointer[disk.Fault])})
}

// Inject runs fault before each of this client's calls to the disk, until remove is called.
func (r *Rig) Inject(fault disk.Fault) (remove func()) {
	r.fault.Store(&fault)
	return func() { r.fault.Store(nil) }
}

// OpenCache opens the cache, and no volume.
func (r *Rig) OpenCache() (*cache.Cache, error) {
	c, err := new(cache.Registry).Acquire("")
	if err != nil {
		return nil, err
	}
	if r.fault != nil {
		inner.Of(c).SetFault(func(op, path string) error {
			if fault := r.fault.Load(); fault != nil {
				return (*fault)(op, path)
			}
			return nil
		})
	}
	return c, c.Bind(r.Config)
}

func begin(r *Rig) *Rig {
	t := r.T
	t.Helper()
	r.Config.Logger = logging.New(func(_ slog.Level, line string) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.log.WriteString(line + "\n")
		return nil
	}, slog.LevelInfo)
	r.Start()
	t.Cleanup(func() {
		if r.Cache != nil {
			r.Stop()
			r.Verify()
		}
	})
	return r
}

// Log returns what the cache has logged.
func (r *Rig) Log() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.String()
}

// Start opens the cache and the volume.
func (r *Rig) Start() {
	r.T.Helper()
	var err error
	r.Cache, err = r.OpenCache()
	testkit.Check(r.T, err)
	r.Volume, err = volume.Acquire(r.Cache, r.VolumeKey, nil)
	testkit.Check(r.T, err)
	_ = r.Volume.Wait(context.Background()) // some tests start on a disk that is full
}

// Stop closes them.
func (r *Rig) Stop() {
	r.T.Helper()
	c := r.Cache
	r.Cache = nil
	testkit.Check(r.T, r.Volume.Relinquish(false))
	testkit.Check(r.T, c.Close())
}

// Verify checks that no object on disk is bad.
func (r *Rig) Verify() {
	r.T.Helper()
	guest, err := cachedir.OpenForTool(r.Config.Dir, r.Config.Logger)
	testkit.Check(r.T, err)
	_, err = verify.Run(context.Background(), guest, verify.Hooks{
		Read: func(int64) {}, Bad: func(path, _ string, cause error) { r.T.Errorf("%s: %v", path, cause) },
	})
	testkit.Check(r.T, errors.Join(err, guest.Close()))
}

// Restart is Stop, a check that no descriptor is left, and Start.
func (r *Rig) Restart() {
	r.T.Helper()
	r.Stop()
	if open := testkit.OpenUnder(r.T, os.Getpid(), r.Config.Dir); len(open) > 0 {
		r.T.Fatalf("still open: %v", open)
	}
	r.Start()
}

// Acquire returns the cookie of f's current version.
func (r *Rig) Acquire(f *File) *cookie.Cookie {
	r.T.Helper()
	c, err := cookie.Acquire(r.Volume, f.Key, f.Aux(), f.Size())
	testkit.Check(r.T, err)
	return c
}

// Open returns a reader that lasts until the test ends, unless it is closed before.
func (r *Rig) Open(c *cookie.Cookie, fetch netfsread.FetchFunc) *netfsread.Reader {
	r.T.Helper()
	reader, err := netfsread.Open(c, fetch, netfsread.Options{})
	testkit.Check(r.T, err)
	r.T.Cleanup(func() { _ = reader.Close() })
	return reader
}

// Check reads a range and compares it with the server's.
func (r *Rig) Check(reader io.ReaderAt, f *File, off, size int) {
	r.T.Helper()
	got := make([]byte, size)
	n, err := reader.ReadAt(got, int64(off))
	if n < size {
		r.T.Fatalf("read %d of %d bytes at %d: %v", n, size, off, err)
	}
	testkit.SameBytes(r.T, f.Key, got, f.Data()[off:off+size])
}

// ReadVia reads all of f through c, and returns how many bytes that fetched.
func (r *Rig) ReadVia(c *cookie.Cookie, f *File) int64 {
	r.T.Helper()
	before := f.Fetched.Load()
	reader, err := netfsread.Open(c, f.Fetch, netfsread.Options{})
	testkit.Check(r.T, err)
	defer func() { _ = reader.Close() }()
	r.Check(reader, f, 0, len(f.Data()))
	return f.Fetched.Load() - before
}

// Read is ReadVia with a cookie of its own.
func (r *Rig) Read(f *File) int64 {
	r.T.Helper()
	c := r.Acquire(f)
	fetched := r.ReadVia(c, f)
	testkit.Check(r.T, c.Relinquish(false))
	return fetched
}

// Misses checks that reading f fetches all of it.
func (r *Rig) Misses(f *File) {
	r.T.Helper()
	testkit.Equal(r.T, "bytes fetched for "+f.Key[:min(len(f.Key), 40)], r.Read(f), f.Size())
}

// Hits checks that reading f fetches nothing.
func (r *Rig) Hits(f *File) {
	r.T.Helper()
	testkit.Equal(r.T, "bytes fetched for "+f.Key[:min(len(f.Key), 40)], r.Read(f), 0)
}

// OnlyBlob returns the path of the one blob in the cache.
func (r *Rig) OnlyBlob() string {
	r.T.Helper()
	blobs := testkit.Blobs(r.T, r.Config.Dir)
	testkit.Equal(r.T, "blobs", len(blobs), 1)
	return blobs[0]
}

// CheckUsage checks that the ledger comes to agree with the disk. No file may
// be open or being read.
func (r *Rig) CheckUsage() {
	r.T.Helper()
	testkit.Check(r.T, r.Cache.Sync())
	var counted, found int64
	defer func() {
		if counted != found {
			r.T.Logf("the ledger counts %d bytes, and the disk has %d", counted, found)
		}
	}()
	testkit.Eventually(r.T, "the ledger agrees with the disk", func() bool {
		usage, err := r.Cache.Usage()
		testkit.Check(r.T, err)
		counted, found = usage.Bytes, testkit.Allocated(r.T, r.Config.Dir)
		return counted == found
	})
}
