package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountpoint"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// Unmount ends the mount on path. Unless it is lazy, it waits for the mount's process.
func Unmount(ctx context.Context, name string, lazy bool) error {
	path, err := mountpoint.Resolve(name)
	if err != nil {
		return err
	}
	info, err := mountpoint.Top(path)
	if err != nil {
		return err
	}
	if info == nil || info.FSType != mountpoint.FSType {
		return fmt.Errorf("%s is no cachefilesd-go mountpoint; 'cachefilesd-go status' lists those", name)
	} else if lazy {
		return mountpoint.Detach(path, false)
	}
	conn, dialErr := dialSocket(info)
	process := -1
	if dialErr == nil {
		defer func() { _ = conn.Close() }()
		if process, err = unix.PidfdOpen(conn.PID(), 0); err == nil {
			defer func() { _ = unix.Close(process) }()
		}
	}
	if err := mountpoint.Unmount(path); errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%s is in use; end the programs that 'fuser -vm %[1]s' lists, or give --lazy", name)
	} else if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if process < 0 {
		return nil
	}
	// The process hangs up as soon as the kernel lets go, which it does not while the mount is still seen elsewhere.
	if conn.Wait(ctx, time.Second); conn.Ping(ctx, time.Second) == nil {
		return nil
	}
	for start := time.Now(); ctx.Err() == nil && time.Since(start) < 2*cachedir.SlowLimit; {
		if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(process), Events: unix.POLLIN}}, 100); n > 0 {
			return nil
		}
	}
	return cmp.Or(ctx.Err(), fmt.Errorf("%s is unmounted, but its process has not ended", name))
}
