package culling

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// The keeper holds a lock on one byte of a file in the root, and a daemon on a second
// byte too. The other candidates stay connected to the keeper's socket, so they cost
// nothing while it lives and learn at once when it dies.

const (
	// yieldRequest asks a client that is the keeper to make way for a daemon.
	yieldRequest = "yield"
	// The pause between elections, while there is no socket to wait on.
	firstPause = 5 * time.Millisecond
	lastPause  = time.Second
)

var errOtherDaemon = fmt.Errorf("another daemon keeps it: %w", unix.EBUSY)

// runOn holds one election after another, until Stop or until r leaves service.
func (k *Keeper) runOn(r *cachedir.Root) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		defer cancel()
		select {
		case <-r.Ended():
		case <-k.quit:
		case <-ctx.Done():
		}
	}()
	for pause := firstPause; ctx.Err() == nil && r.Healthy() && !tasks.Closed(k.quit); pause = min(2*pause, lastPause) {
		start := time.Now()
		err := k.elect(ctx, r)
		if errors.Is(err, errOtherDaemon) {
			k.report(err)
		} else if ctx.Err() == nil {
			_ = r.Check(err)
		}
		if time.Since(start) > lastPause {
			pause = firstPause
		}
		tasks.Wait(ctx.Done(), pause)
	}
}

// elect returns when the winner, this process or another, has ceased to be the keeper.
func (k *Keeper) elect(ctx context.Context, r *cachedir.Root) error {
	lock, err := r.Top.Open(layout.KeeperLock, unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := r.GiveToOwner(layout.KeeperLock); err != nil {
		return err
	}
	take := lockAsClient
	if k.daemon {
		take = lockAsDaemon
	}
	won, err := take(ctx, r, lock)
	if err != nil {
		return err
	} else if won {
		_ = lock.SetXattr(layout.TagXattr, []byte(k.tag())) // for status; a full disk may refuse it
		return k.serve(ctx, r)
	}
	k.report(nil)
	if conn, err := control.Dial(r.Top, layout.KeeperSocket); err == nil {
		conn.Wait(ctx)
		_ = conn.Close()
	}
	return nil
}

func lockAsClient(_ context.Context, _ *cachedir.Root, lock *disk.File) (bool, error) {
	if daemon, err := lock.ByteLocked(layout.DaemonByte); daemon || err != nil {
		return false, err
	}
	return lock.TryLockByte(layout.KeeperByte)
}

func lockAsDaemon(ctx context.Context, r *cachedir.Root, lock *disk.File) (bool, error) {
	if got, err := lock.TryLockByte(layout.DaemonByte); err != nil {
		return false, err
	} else if !got {
		return false, errOtherDaemon
	}
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		if got, err := lock.TryLockByte(layout.KeeperByte); got || err != nil {
			return got, err
		}
		if conn, err := control.Dial(r.Top, layout.KeeperSocket); err == nil {
			_, _ = conn.Ask(ctx, yieldRequest) // the lock tells whether it did
			_ = conn.Close()
		}
		if tasks.Wait(ctx.Done(), pause) {
			return false, ctx.Err()
		}
	}
}
