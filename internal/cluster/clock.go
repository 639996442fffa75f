package cluster

import (
	"time"

	"golang.org/x/sys/unix"
)

// Now returns the time since the machine has started. Unlike Go's clock, it runs on while that is suspended.
func Now() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &t) // never fails
	return time.Duration(t.Nano())
}
