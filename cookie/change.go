package cookie

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// Invalidate discards the cached data, and moves the cookie to the version
// that aux and size describe. Reads that are under way store nothing.
//
// It waits until not even a power cut brings the data back. While the cache is away, the
// volume remembers to discard the data, and [volume.Volume.Relinquish] says if it never could.
// If aux and size are as before, nothing else would keep a later run from that data, so
// Invalidate then returns the cause, such as [cache.ErrOutOfService]. The cookie has moved on even so.
func (c *Cookie) Invalidate(aux []byte, size int64) error {
	return c.invalidate(aux, size, func(key string, same bool) error {
		if same {
			return inner.Of(c.volume).DeleteDurably(key)
		}
		c.delete(key, true)
		return c.volumeEnded()
	})
}

// invalidate has remove delete the blob. same says that the version looks as before.
func (c *Cookie) invalidate(aux []byte, size int64, remove func(key string, same bool) error) error {
	if err := checkVersion(aux, size); err != nil {
		return err
	}
	c.changing.Lock()
	defer c.changing.Unlock()
	c.mu.Lock()
	if err := c.state.Check(evInvalidate); err != nil {
		c.mu.Unlock()
		return fmt.Errorf("invalidate %q: %w", c.key, err)
	}
	key, same := c.key, c.version.aux == string(aux) && c.version.size == size
	c.leaveLocked(evInvalidate)
	c.version = version{aux: string(aux), size: size}
	c.generation++
	c.settled, c.retryAt = make(chan struct{}), time.Now().Add(retryAfter)
	c.mu.Unlock()

	inner.Of(c.volume).Counters().Miss(cachedir.MissInvalidated)
	inner.Of(c.volume).Invalidate(key)
	err := remove(key, same)
	if err != nil {
		err = fmt.Errorf("invalidate %q: its data may still be on disk: %w", key, err)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.uses > 0 {
		return errors.Join(err, c.lookUpLocked())
	}
	c.leaveLocked(evInvalidated)
	return err
}

// volumeEnded returns an ErrState if the volume can no longer delete anything.
func (c *Cookie) volumeEnded() error {
	if inner.Of(c.volume).Ended() {
		return fmt.Errorf("its volume was relinquished: %w", ErrState)
	}
	return nil
}

// delete deletes the blob of key, which has been invalidated. If the disk is away, the volume remembers to.
func (c *Cookie) delete(key string, durable bool) {
	r := inner.Of(c.volume).Root()
	if r == nil {
		return
	}
	dir, err := inner.Of(c.volume).Dir(r)
	if work := func() error { return dir.Delete(key, durable) }; err == nil && durable {
		_ = r.Guard(cachedir.StallLimit, work, nil)
	} else if err == nil {
		_ = r.GuardRead(work, nil)
	}
}

// edit applies a local change to the blob, then has commit apply it to the
// cookie, under c.mu. If the blob cannot follow, it is discarded.
func (c *Cookie) edit(apply func(*store.Blob) error, commit func()) error {
	c.mu.Lock()
	if err := c.awaitLocked(context.Background()); err != nil {
		c.mu.Unlock()
		return err
	}
	b, key, discarded := c.blob, c.key, c.version.dirty && c.blob == nil
	if b != nil {
		b.Hold()
	}
	c.mu.Unlock()

	err := cachedir.ErrOutOfService
	if b != nil {
		err = b.Root().Guard(cachedir.StallLimit, func() error { return apply(b) }, b.Release)
		if !cachedir.Abandoned(err) {
			b.Release()
		}
	}

	c.mu.Lock()
	lost := err != nil || c.blob != b
	if lost {
		if c.state.Check(evWithdraw) == nil {
			c.leaveLocked(evWithdraw)
		}
		inner.Of(c.volume).Invalidate(key) // before any look-up can start
	}
	commit()
	c.mu.Unlock()
	if lost && !discarded {
		c.delete(key, true)
	}
	return nil
}

// PrepareWrite marks the cached data dirty, so that it is discarded unless
// [Cookie.Update] follows. Call it before the server sees a change. The cookie
// must be in use.
func (c *Cookie) PrepareWrite() error {
	c.changing.Lock()
	defer c.changing.Unlock()
	c.mu.Lock()
	marked := c.version.dirty && c.uses > 0
	c.mu.Unlock()
	if marked {
		return nil
	}
	return c.edit((*store.Blob).MarkDirty, func() { c.version.dirty = true })
}

// Write copies a write that the server has taken into the cache, and extends
// the file if need be. The data is dirty until [Cookie.Update]. The cookie must
// be in use.
func (c *Cookie) Write(p []byte, off int64) error {
	if off < 0 || off > math.MaxInt64-int64(len(p)) {
		return fmt.Errorf("%w: %d bytes at offset %d", ErrInvalid, len(p), off)
	}
	c.changing.Lock()
	defer c.changing.Unlock()
	for len(p) > 0 { // in pieces, so that a large write does not look like a stall
		piece, at := p[:min(len(p), buffer.Max-int(off%store.Granule))], off
		err := c.edit(func(b *store.Blob) error { return b.Write(piece, at) }, func() {
			c.editedLocked(max(c.version.size, at+int64(len(piece))))
		})
		if err != nil {
			return err
		}
		p, off = p[len(piece):], off+int64(len(piece))
	}
	c.created()
	return nil
}

// Resize copies a truncation that the server has taken into the cache. Bytes
// that it adds are zeros. The data is dirty until [Cookie.Update]. The cookie
// must be in use.
func (c *Cookie) Resize(size int64) error {
	if err := checkVersion(nil, size); err != nil {
		return err
	}
	c.changing.Lock()
	defer c.changing.Unlock()
	return c.edit(func(b *store.Blob) error { return b.Resize(size) }, func() { c.editedLocked(size) })
}

func (c *Cookie) editedLocked(size int64) {
	c.version.size, c.version.dirty = size, true
	c.generation++
}

// Update gives the cached data new aux data, and keeps it. It ends a series of
// writes, or follows a change that left the content alone, such as a chmod. The
// cookie must be in use.
func (c *Cookie) Update(aux []byte) error {
	if err := checkVersion(aux, 0); err != nil {
		return err
	}
	c.changing.Lock()
	defer c.changing.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.awaitLocked(context.Background()); err != nil {
		return err
	}
	if c.blob != nil {
		c.blob.Update(string(aux))
	} else if c.version.dirty {
		inner.Of(c.volume).Invalidate(c.key)
	}
	c.version.aux, c.version.dirty = string(aux), false
	return nil
}

// Rename moves the cookie and its cached data to another key, and discards
// what was cached under that. The cookie must be in use.
func (c *Cookie) Rename(key string) error {
	if err := layout.CheckKey(key, ErrInvalid); err != nil {
		return err
	}
	c.changing.Lock()
	defer c.changing.Unlock()
	c.mu.Lock()
	old, err := c.key, c.inUseLocked()
	c.mu.Unlock()
	if err != nil || key == old {
		return err
	}
	if err := c.claim(key); err != nil {
		return err
	}
	err = c.edit(func(b *store.Blob) error { return b.Rename(key) }, func() {
		if c.key = key; c.blob == nil {
			inner.Of(c.volume).Invalidate(key)
		}
	})
	if err != nil {
		old = key
	}
	inner.Of(c.volume).RemoveCookie(old)
	return err
}
