package mount

import (
	"context"
	"errors"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
)

// errUnsettled means that a file has changed too recently to be cached.
var errUnsettled = errors.New("it has just changed")

// fill brings a range of f into the cache. The caller holds f.mu and a route to
// f; fill lets go of the lock while the data comes.
func (fs *filesystem) fill(ctx context.Context, f *file, path string, off, size int64) error {
	if err := fs.openContent(f, path); err != nil {
		return err
	}
	defer fs.closeIfUnused(f)
	c := f.open.content
	if c.Complete(ctx) {
		return nil
	}
	// The open is made here, since a fetch that made it would need a route of its
	// own, and could wait for a move that waits for ours.
	if !c.Connected() {
		before, opened := f.version.Attr, time.Now()
		file, err := fs.source.Open(ctx, path)
		if err != nil {
			return err
		}
		h := content.Share(file)
		defer h.Release()
		if o, err := fs.statHandle(ctx, file); err != nil {
			return err
		} else if !fs.observe(ctx, f, o, path) {
			return errReplaced
		}
		if f.offer(h, before, opened); !c.Connected() {
			return errUnsettled
		}
	}
	f.open.handles++
	f.mu.Unlock()
	err := c.Fill(ctx, off, size)
	f.mu.Lock()
	f.open.handles--
	return err
}
