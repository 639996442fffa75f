package cookie

import (
	"context"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// retryAfter spaces out the look-ups of a cookie in use whose cache is away.
const retryAfter = 250 * time.Millisecond

// lookUpLocked starts a look-up.
func (c *Cookie) lookUpLocked() error {
	if err := c.state.Fire(evLookUp); err != nil {
		return err
	}
	c.settleLocked()
	r := inner.Of(c.volume).Root()
	// A write that no blob has seen leaves nothing to compare the aux data with.
	if r == nil || c.version.dirty {
		c.failLocked()
		return nil
	}
	settled, key, aux, size := make(chan struct{}), c.key, c.version.aux, c.version.size
	c.settled = settled
	r.Tasks.Go(func() {
		var found *store.Blob
		if dir, err := inner.Of(c.volume).Dir(r); err == nil {
			stalled := time.AfterFunc(cachedir.StallLimit, func() { r.Fail(cachedir.ErrStalled) })
			found, _ = dir.LookupIf(key, aux, size, func() bool { return c.awaits(settled) })
			stalled.Stop()
		}
		c.lookedUp(settled, found)
	})
	return nil
}

func (c *Cookie) awaits(settled chan struct{}) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.settled == settled
}

// lookedUp takes the result of a look-up, which is nil if that failed.
func (c *Cookie) lookedUp(settled chan struct{}, found *store.Blob) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.settled != settled:
		if found != nil {
			found.Release()
		}
		return
	case found == nil:
		c.failLocked()
	case found.HasFile():
		c.state.Must(evFound)
	default:
		c.state.Must(evAbsent)
	}
	if c.blob = found; found != nil {
		found.Use()
	}
	c.settleLocked()
}

func (c *Cookie) failLocked() {
	c.state.Must(evFail)
	c.retryAt = time.Now().Add(retryAfter)
	inner.Of(c.volume).Counters().Miss(cachedir.MissUnavailable)
}

// created notes that the first store has made the blob's file.
func (c *Cookie) created() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.State() == Creating && c.blob.HasFile() {
		c.state.Must(evCreated)
	}
}

// awaitLocked waits until the cookie has a usable blob or is Failed. It lets go
// of c.mu meanwhile. A look-up that stalls ends the root's service, and the wait.
func (c *Cookie) awaitLocked(ctx context.Context) error {
	for retried := false; ; {
		if err := c.inUseLocked(); err != nil {
			return err
		}
		if c.blob != nil && !c.blob.Usable() {
			c.leaveLocked(evWithdraw)
			c.retryAt = time.Time{}
		}
		if c.state.State() == Failed && !retried && time.Now().After(c.retryAt) {
			retried = true
			if err := c.lookUpLocked(); err != nil {
				return err
			}
		}
		settled := c.settled
		if settled == nil {
			return nil
		}
		var ended <-chan struct{}
		if r := inner.Of(c.volume).Root(); r != nil {
			ended = r.Ended()
		} else if c.state.State() == LookingUp {
			c.leaveLocked(evWithdraw)
			return nil
		}
		var impatient <-chan time.Time
		if c.state.State() == Invalidating { // which may wait for a sync
			if time.Now().After(c.retryAt) {
				return nil
			}
			impatient = time.After(time.Until(c.retryAt))
		}
		c.mu.Unlock()
		select {
		case <-settled:
		case <-impatient:
		case <-ended:
		case <-ctx.Done():
		}
		c.mu.Lock()
		if err := ctx.Err(); err != nil {
			return err
		}
	}
}
