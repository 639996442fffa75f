package usage

import (
	"sync"
	"time"
)

// ClockStep is the least by which two readings of a Clock differ, in nanoseconds.
const ClockStep = 256

// A Clock is the time by which a cache dates the use of its objects. It follows the wall
// clock forwards only. When that is set back it runs on from where it was, and the ledger
// carries it to the other processes and across restarts. The zero value is ready to use.
type Clock struct {
	wall func() int64 // nil except in tests

	mu        sync.Mutex
	last      int64     // nanoseconds since 1970
	lastAt    time.Time // for its monotonic reading
	scannedAt int64
}

// Now returns the time, in nanoseconds since 1970.
func (c *Clock) Now() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	wall := now.UnixNano()
	if c.wall != nil {
		wall = c.wall()
	}
	if !c.lastAt.IsZero() {
		wall = max(wall, c.last+int64(now.Sub(c.lastAt)), c.last+ClockStep)
	}
	c.last, c.lastAt = wall, now
	return wall
}

// ScannedAt returns when the keeper last looked for victims, as far as this process has heard.
func (c *Clock) ScannedAt() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.scannedAt
}

// latest is a time that only damage can have put in the ledger: the year 2200.
const latest = 230 * 365 * 24 * int64(time.Hour)

// follow takes what the ledger has.
func (c *Clock) follow(now, scannedAt int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.scannedAt = scannedAt; now < latest && (c.lastAt.IsZero() || now > c.last+int64(time.Since(c.lastAt))) {
		c.last, c.lastAt = now, time.Now()
	}
}
