package fscache_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/fscache"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

func config(t *testing.T) fscache.Config {
	t.Helper()
	return fscache.Config{Cache: cache.Config{Dir: tk.CacheDir(t), Limits: rig.Lenient, Logger: slog.New(slog.DiscardHandler)}, Volume: "vol"}
}

func start(t *testing.T, cfg fscache.Config) *fscache.Client {
	t.Helper()
	client, err := fscache.Open(cfg)
	tk.Check(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// A version is one content of a key, which the server can always give.
type version struct {
	fscache.Object
	data    []byte
	fetched atomic.Int64
}

func newVersion(key string, n uint64, size int) *version {
	v := &version{data: tk.Bytes(n, size)}
	v.Object = fscache.Object{Key: key, Aux: fmt.Append(nil, n), Size: int64(size), Fetch: func(_ context.Context, p []byte, off int64) (int, error) {
		v.fetched.Add(int64(len(p)))
		return bytes.NewReader(v.data).ReadAt(p, off)
	}}
	return v
}

func (v *version) open(t *testing.T, client *fscache.Client) *fscache.File {
	t.Helper()
	f, err := client.Open(v.Object)
	tk.Check(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func (v *version) compare(f *fscache.File) error {
	got, err := io.ReadAll(io.NewSectionReader(f, 0, f.Size()))
	if err == nil && !bytes.Equal(got, v.data) {
		err = fmt.Errorf("wrong bytes in version %s of %s", v.Aux, v.Key)
	}
	return err
}

// fetches checks that reading f takes want bytes from the server.
func (v *version) fetches(t *testing.T, f *fscache.File, want int64) {
	t.Helper()
	v.fetched.Store(0)
	tk.Check(t, errors.Join(v.compare(f), f.Flush(t.Context())))
	tk.Equal(t, "bytes fetched", v.fetched.Load(), want)
}

func TestCallersShareAKey(t *testing.T) {
	cfg, v := config(t), newVersion("f", 1, 3<<20)
	client := start(t, cfg)
	first := v.open(t, client)
	var group errgroup.Group
	for range 8 {
		f := v.open(t, client)
		group.Go(func() error { return v.compare(f) })
	}
	tk.Check(t, group.Wait())
	tk.Equal(t, "bytes fetched by all", v.fetched.Load(), v.Size)

	second := v.open(t, client)
	tk.Check(t, first.Close())
	tk.Is(t, first.Close(), fs.ErrClosed)
	v.fetches(t, second, 0)
}

func TestAnOpenFileKeepsItsVersion(t *testing.T) {
	cfg, old, next := config(t), newVersion("f", 1, 5000), newVersion("f", 2, 5000)
	client := start(t, cfg)
	held := old.open(t, client)
	old.fetches(t, held, 5000)
	newer := next.open(t, client)
	next.fetches(t, newer, 5000)
	old.fetches(t, held, 0)
	tk.Check(t, errors.Join(held.Close(), newer.Close(), client.Close()))
	tk.Equal(t, "blobs", len(tk.Blobs(t, cfg.Cache.Dir)), 1)

	client = start(t, cfg)
	next.fetches(t, next.open(t, client), 0)
}

func TestVersionsNeverMix(t *testing.T) {
	client := start(t, config(t))
	var versions []*version
	for n := range uint64(6) {
		versions = append(versions, newVersion(fmt.Sprint(n%2), n, rig.Granule+100))
	}
	var group errgroup.Group
	for seed := range uint64(6) {
		group.Go(func() error {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 60 {
				v := versions[random.IntN(len(versions))]
				f, err := client.Open(v.Object)
				if err == nil {
					err = errors.Join(v.compare(f), f.Close())
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	tk.Check(t, group.Wait())
}

func TestABusyVolume(t *testing.T) {
	cfg, v := config(t), newVersion("f", 1, 100)
	start(t, cfg)
	_, err := fscache.Open(cfg)
	tk.Is(t, err, volume.ErrBusy)
	cfg.UncachedIfBusy = true
	second := start(t, cfg)
	for range 2 {
		f := v.open(t, second)
		v.fetches(t, f, 100)
		tk.Check(t, f.Close())
	}
}

func TestMisuseLosesNothing(t *testing.T) {
	client, v := start(t, config(t)), newVersion("f", 1, 100)
	f := v.open(t, client)
	v.fetches(t, f, 100)
	for _, bad := range []fscache.Object{
		{Key: "f"}, {Key: "f", Fetch: v.Fetch, Size: -1}, {Key: "f", Fetch: v.Fetch, Aux: make([]byte, 513)},
		{Fetch: v.Fetch}, {Key: strings.Repeat("k", 4097), Fetch: v.Fetch},
	} {
		_, err := client.Open(bad)
		tk.Is(t, err, cookie.ErrInvalid)
	}
	v.fetches(t, v.open(t, client), 0)

	tk.Check(t, client.Close())
	tk.Is(t, client.Close(), volume.ErrState)
	_, err := client.Open(v.Object)
	tk.Is(t, err, fs.ErrClosed)
	v.fetches(t, f, 100)
}
