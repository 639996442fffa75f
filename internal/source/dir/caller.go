package dir

import (
	"context"
	"errors"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// capabilities are a thread's sets, in the kernel's two halves.
type capabilities [2]unix.CapUserData

func (c *capabilities) get() error {
	return unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &c[0])
}

func (c *capabilities) set() error {
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &c[0])
}

// as runs fn with the credentials of ctx's caller, if it brings any. Capabilities
// count too: they lift quotas, open reserved blocks and keep setuid bits.
func as(ctx context.Context, fn func() error) error {
	creds := source.CallerOf(ctx).Credentials
	if creds == nil {
		return fn()
	}
	runtime.LockOSThread() // all these calls change one thread only
	var ours capabilities
	groups, err := unix.Getgroups()
	if err = errors.Join(err, ours.get()); err == nil {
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
	theirs := ours
	for i := range theirs {
		theirs[i].Effective &= uint32(creds.Capabilities >> (32 * i))
	}
	if err = unix.EPERM; nowUID == creds.UID && nowGID == creds.GID && theirs.set() == nil {
		err = fn()
	}
	if errors.Join(unix.Setfsuid(uid), ours.set(), unix.Setfsgid(gid), unix.Setgroups(groups)) == nil {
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
