package cachedir

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
)

// The superuser may keep a user's cache, and run the tools on it, and gives that user all
// that it makes there. But it caches nothing where another user could plant data.

// ErrForeign means that a cache, or a part of it, is another user's.
var ErrForeign = fmt.Errorf("%w", fs.ErrPermission)

// Owner returns the user that the root belongs to.
func (r *Root) Owner() uint32 { return r.owner.UID }

func (r *Root) isGuest() bool { return os.Geteuid() == 0 && r.owner.UID != 0 }

// give gives the owner a file that we have just made. Another user may have put
// something else under its name since, so nothing with content changes hands.
func (r *Root) give(file *disk.File) error {
	if !r.isGuest() {
		return nil
	}
	info, err := file.Stat()
	switch {
	case err != nil || info.UID == r.owner.UID:
		return err
	case info.UID != 0 || info.IsRegular() && info.Size > 0:
		return fmt.Errorf("%s belongs to user %d, and the cache dir to user %d; chown all of it to one: %w", file.Path(), info.UID, r.owner.UID, ErrForeign)
	}
	return file.Chown(r.owner.UID, r.owner.GID)
}

// GiveToOwner is give for a socket in the top folder.
func (r *Root) GiveToOwner(name string) error {
	if !r.isGuest() {
		return nil
	}
	file, err := r.OpenOwn(name, unix.O_PATH)
	if err == nil {
		file.Close()
	}
	return err
}

// OpenOwn opens one of our files in the top folder, which is the owner's from then on.
func (r *Root) OpenOwn(name string, flags int) (*disk.File, error) {
	return r.given(r.Top.Open(name, flags))
}

// NewOwn makes a file for the owner in dir, with no name yet.
func (r *Root) NewOwn(dir *disk.File) (*disk.File, error) { return r.given(dir.Temp(".")) }

func (r *Root) given(file *disk.File, err error) (*disk.File, error) {
	if err != nil {
		return nil, err
	} else if err := r.give(file); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

// Distrust returns an ErrForeign if this process must not cache in the root.
func (r *Root) Distrust() error { return r.distrust }

func (r *Root) checkTrust(ledger *disk.File) error {
	for _, file := range []*disk.File{r.Top, r.Cache, r.Graveyard, ledger} {
		info, err := file.Stat()
		if err != nil {
			return err
		}
		if file == r.Top && info.Mode&unix.S_ISVTX != 0 { // others cannot replace what is ours
			info.Mode &^= unix.S_IWGRP | unix.S_IWOTH
		}
		if info.GID == 0 && info.Mode&unix.S_IWGRP != 0 { // with an ACL, that bit stands for named users
			if acl, _ := file.Xattr("system.posix_acl_access"); acl == nil {
				info.Mode &^= unix.S_IWGRP
			}
		}
		r.distrust = cmp.Or(r.distrust, CheckTrust(file.Path(), info))
	}
	return nil
}

// CheckTrust returns an ErrForeign if we are the superuser, and another user can write to the file at path.
func CheckTrust(path string, info disk.Info) error {
	const advice = "so root does not cache there; run as its owner, or choose a cache dir that only root can write"
	switch {
	case os.Geteuid() != 0:
	case info.UID != 0:
		return fmt.Errorf("%s belongs to user %d, %s: %w", path, info.UID, advice, ErrForeign)
	case info.Mode&(unix.S_IWGRP|unix.S_IWOTH) != 0:
		return fmt.Errorf("%s has mode %o, %s: %w", path, info.Mode&0o7777, advice, ErrForeign)
	}
	return nil
}
