package culling

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// The keeper holds a lock on one byte of a file in the root, and a daemon on a second
// byte too. The other candidates stay connected to the keeper's socket, so they learn at
// once when it dies, and ping it. Nothing can take the lock from a keeper that is stopped,
// so they delete the file instead, and elect on a new one. Two that cull at once do no harm,
// and the old keeper steps down when it sees that its file has gone.

const (
	// yieldRequest asks a client that is the keeper to make way for a daemon.
	yieldRequest = "yield"
	// The pause between elections, while there is no socket to wait on.
	firstPause = 5 * time.Millisecond
	lastPause  = time.Second
	// A keeper counts as stopped once it has left a ping unanswered for pingPatience, or had no socket for socketPatience.
	pingEvery      = 500 * time.Millisecond
	pingPatience   = 2 * time.Second
	socketPatience = 5 * time.Second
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
	lock, err := r.OpenOwn(layout.KeeperLock, unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer lock.Close()
	if won, err := k.awaitTurn(ctx, r, lock); !won {
		return err
	}
	_ = lock.SetXattr(layout.TagXattr, []byte(k.tag())) // for status; a full disk may refuse it
	return k.serve(ctx, r, lock)
}

// awaitTurn takes the keeper's lock. It reports false if the election is to start over.
func (k *Keeper) awaitTurn(ctx context.Context, r *cachedir.Root, lock *disk.File) (bool, error) {
	var unseen time.Duration // for how long the keeper has had no socket
	for pause := firstPause; !isDeleted(lock); pause = min(2*pause, pingEvery) {
		won, err := k.tryLock(lock)
		rival := errors.Is(err, errOtherDaemon)
		if won || err != nil && !rival {
			return won, err
		} else if !k.daemon {
			k.report(nil)
		}
		switch pid, err := k.attend(ctx, r, rival); {
		case errors.Is(err, errOtherDaemon):
			return false, err
		case errors.Is(err, control.ErrStopped), errors.Is(err, control.ErrNobody) && unseen >= socketPatience:
			return false, depose(r, lock, pid)
		case errors.Is(err, control.ErrNobody) && (pause < pingEvery || hasRoomForAName(r)):
			unseen += pause
		case errors.Is(err, control.ErrNobody) && rival:
			return false, errOtherDaemon
		case errors.Is(err, control.ErrNobody):
			unseen = 0
		case err == nil:
			unseen, pause = 0, firstPause
		}
		if tasks.Wait(ctx.Done(), pause) {
			break
		}
	}
	return false, nil
}

// hasRoomForAName reports whether the keeper could have made its socket.
func hasRoomForAName(r *cachedir.Root) bool {
	const name = layout.OwnPrefix + "probe"
	err := r.Top.Mkfifo(name)
	_ = r.Top.Unlink(name) // another candidate may have been first
	return !disk.IsFull(err)
}

func isDeleted(lock *disk.File) bool {
	info, err := lock.Stat()
	return err == nil && !info.Linked
}

func (k *Keeper) tryLock(lock *disk.File) (bool, error) {
	if !k.daemon {
		if daemon, err := lock.ByteLocked(layout.DaemonByte); daemon || err != nil {
			return false, err
		}
	} else if got, err := lock.TryLockByte(layout.DaemonByte); !got {
		return false, cmp.Or(err, errOtherDaemon)
	}
	return lock.TryLockByte(layout.KeeperByte)
}

// attend pings the keeper until that hangs up, and returns its PID. A daemon instead asks it
// to make way, or gives up if it is a rival.
func (k *Keeper) attend(ctx context.Context, r *cachedir.Root, rival bool) (pid int, _ error) {
	conn, err := control.Dial(r.Top, layout.KeeperSocket)
	if err != nil {
		return 0, err
	}
	defer func() { _ = conn.Close() }()
	pid = conn.PID()
	if err := conn.Ping(ctx, pingPatience); err != nil {
		return pid, err
	} else if rival {
		return pid, errOtherDaemon
	} else if k.daemon {
		ctx, cancel := context.WithTimeout(ctx, pingPatience)
		defer cancel()
		_, _ = conn.Ask(ctx, yieldRequest) // the lock tells whether it did
		return pid, nil
	}
	for err == nil {
		conn.Wait(ctx, pingEvery)
		err = conn.Ping(ctx, pingPatience)
	}
	if errors.Is(err, control.ErrStopped) {
		return pid, err
	}
	return pid, nil
}

// depose ends the term of a keeper that is stopped.
func depose(r *cachedir.Root, lock *disk.File, pid int) error {
	if isDeleted(lock) { // another candidate was first
		return nil
	}
	r.Log.Warn("the cache's keeper does not answer, and is replaced", "dir", r.Dir, "pid", pid)
	for _, name := range []string{layout.KeeperSocket, layout.KeeperLock} {
		if err := r.Top.Unlink(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
