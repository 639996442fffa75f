package content

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// A file that has grown may have changed anywhere, so its cached data goes. But a program that follows
// it wants only the new bytes. Those are read by themselves and not stored, which would take a granule each time.

// grew notes that the file has gone from one size to another while it was open.
func (f *File) grew(from, to int64) {
	start := from &^ int64(os.Getpagesize()-1)
	if from >= to || start == 0 || to-start >= store.Granule {
		start = 0
	}
	f.tail.Store(start)
}

// readTail is ReadAt for those bytes. It reports false if it has read nothing.
func (f *File) readTail(ctx context.Context, p []byte, off int64) (n int, _ bool) {
	size, tail := f.Size(), f.tail.Load()
	if tail == 0 || off < tail || off >= size {
		return 0, false
	}
	if p = p[:min(int64(len(p)), size-off)]; f.ReadCached(p, off) == nil {
		return len(p), true
	}
	own, done := make([]byte, len(p)), make(chan bool, 1) // the source may outlast ctx
	go func() {
		n, err := f.upstream.fetchBy(context.WithoutCancel(ctx), own, off, sourceAlone)
		done <- n == len(own) && (err == nil || errors.Is(err, io.EOF))
	}()
	select {
	case whole := <-done:
		if whole {
			inner.Of(f.cookie()).Counters().FetchedBytes.Add(int64(len(own)))
			return copy(p, own), true
		}
	case <-ctx.Done():
		f.tail.CompareAndSwap(tail, 0) // the next try gets a fetch that later ones can join
	}
	return 0, false
}
