package dir

import (
	"context"
	"errors"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// as runs fn with the file credentials of ctx's caller, if it brings any.
func as(ctx context.Context, fn func() error) error {
	get := source.CallerOf(ctx).Credentials
	if get == nil {
		return fn()
	}
	creds := get()
	runtime.LockOSThread() // these three calls change one thread only
	groups, err := unix.Getgroups()
	if err == nil {
		err = unix.Setgroups(creds.Groups)
	}
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	gid, _ := unix.SetfsgidRetGid(creds.GID)
	uid, _ := unix.SetfsuidRetUid(creds.UID)
	// They report no failure but by leaving the old value.
	nowGID, _ := unix.SetfsgidRetGid(-1)
	nowUID, _ := unix.SetfsuidRetUid(-1)
	if err = unix.EPERM; nowUID == creds.UID && nowGID == creds.GID {
		err = fn()
	}
	if errors.Join(unix.Setfsuid(uid), unix.Setfsgid(gid), unix.Setgroups(groups)) == nil {
		runtime.UnlockOSThread() // or else the thread ends with the goroutine
	}
	return err
}

// masked runs create with mode under the caller's umask. The kernel applies
// that, so that a folder's default ACL overrides it as it should.
func masked(ctx context.Context, mode uint32, create func(mode uint32) error) error {
	umask := source.CallerOf(ctx).Umask
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if unix.Unshare(unix.CLONE_FS) != nil { // a sandbox may forbid it
		return create(mode &^ umask)
	}
	defer unix.Umask(unix.Umask(int(umask)))
	return create(mode)
}

// inParent is resolve for an operation that changes nothing. The kernel has
// checked the caller's rights, but a server that squashes root may refuse us.
func (d *Dir) inParent(ctx context.Context, path string, fn func(dir int, name string) error) error {
	caller := source.CallerOf(ctx)
	if !caller.Strict {
		if err := d.resolve(path, fn); caller.Credentials == nil || !errors.Is(err, unix.EACCES) {
			return err
		}
	}
	return d.change(ctx, path, fn)
}

// change is resolve with fn run as the caller, who need not be able to reach
// the folder from the top.
func (d *Dir) change(ctx context.Context, path string, fn func(dir int, name string) error) error {
	reached := false
	err := d.resolve(path, func(dir int, name string) error {
		reached = true
		return as(ctx, func() error { return fn(dir, name) })
	})
	if !reached && errors.Is(err, unix.EACCES) && source.CallerOf(ctx).Credentials != nil {
		return as(ctx, func() error { return d.resolve(path, fn) })
	}
	return err
}

// changeTwo is change for an operation on two paths.
func (d *Dir) changeTwo(ctx context.Context, from, to string, fn func(fromDir int, fromName string, toDir int, toName string) error) error {
	outer := source.CallerOf(ctx)
	outer.Strict = false
	return d.inParent(source.WithCaller(ctx, outer), from, func(fromDir int, fromName string) error {
		return d.change(ctx, to, func(toDir int, toName string) error { return fn(fromDir, fromName, toDir, toName) })
	})
}
