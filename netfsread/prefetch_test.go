package netfsread_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
)

func openWith(r *rig.Rig, f *rig.File, fetch netfsread.FetchFunc, opts netfsread.Options) *netfsread.Reader {
	r.T.Helper()
	reader, err := netfsread.Open(r.Acquire(f), fetch, opts)
	tk.Check(r.T, err)
	r.T.Cleanup(func() { _ = reader.Close() })
	return reader
}

func TestWhileASlowServerHasTheBudget(t *testing.T) {
	const size = 8 * g
	r, opts := rig.New(t), netfsread.Options{Budget: netfsread.NewBudget(size)}
	slow, waiting, urgent := gate(rig.NewFile("slow", size)), rig.NewFile("waiting", size), rig.NewFile("urgent", size)
	done := make(chan error, 2)
	fill := func(reader *netfsread.Reader) { done <- inner.Of(reader).Fill(t.Context(), 0, size, false) }
	go fill(openWith(r, slow.file, slow.fetch, opts))
	slow.await(t, size)
	go fill(openWith(r, waiting, waiting.Fetch, opts))

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	tk.Check(t, inner.Of(openWith(r, urgent, urgent.Fetch, opts)).Fill(ctx, 0, size, true))
	tk.Equal(t, "bytes stored by a fill with its own memory", r.Cache.Stats().StoredBytes, size)
	time.Sleep(1200 * time.Millisecond) // a reader would have gone on by now
	tk.Equal(t, "bytes fetched by one without", waiting.Fetched.Load(), 0)
	close(slow.open)
	tk.Check(t, errors.Join(<-done, <-done))
	tk.Equal(t, "bytes stored in the end", r.Cache.Stats().StoredBytes, 3*size)
}

func TestAlignedFetchesCrossNoBlock(t *testing.T) {
	const block = 4 * g
	r, f := rig.New(t), rig.NewFile("f", 10*block+5)
	reader := openWith(r, f, func(ctx context.Context, p []byte, off int64) (int, error) {
		if off/block != (off+int64(len(p))-1)/block {
			t.Errorf("%d bytes are fetched from %d", len(p), off)
		}
		return f.Fetch(ctx, p, off)
	}, netfsread.Options{Aligned: true})
	tk.Check(t, reader.Prefetch(t.Context(), 7*block+g, 2*block))
	for off := 3*g + 1; off < 9*block; off += block {
		r.Check(reader, f, off, block)
	}
}

func TestOnlyWhatIsAllFromPeersGoesUnconfirmed(t *testing.T) {
	for fromServer, stored := range map[int64]int64{0: 2 * g, 1: 0} {
		r, f := rig.New(t), rig.NewFile("f", 2*g)
		reader := openWith(r, f, func(ctx context.Context, p []byte, off int64) (int, error) {
			if off < fromServer {
				return f.Fetch(ctx, p[:fromServer], off)
			}
			return copy(p, f.Data()[off:]), store.ErrFromPeer
		}, netfsread.Options{Confirm: func(context.Context, time.Time) error { return errors.New("changed") }})
		r.Check(reader, f, 0, 2*g)
		tk.Check(t, reader.Flush(t.Context()))
		tk.Equal(t, "bytes stored", r.Cache.Stats().StoredBytes, stored)
		tk.Equal(t, "bytes that count as the server's", r.Cache.Stats().FetchedBytes, fromServer)
	}
}
