package dir

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An origin is the mount that holds the source, in terms that survive a remount.
type origin struct{ mountpoint, fstype, server, root string }

// mountOf returns the mount that has id. In a chroot it may not be listed, and is then zero.
func mountOf(id uint64) (mountinfo.Info, error) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		found := uint64(m.ID) == id
		return !found, found
	})
	if err != nil || len(mounts) == 0 {
		return mountinfo.Info{}, err
	}
	return *mounts[0], nil
}

func hasOption(m mountinfo.Info, option string) bool {
	return slices.Contains(strings.Split(m.VFSOptions, ","), option)
}

func originOf(m mountinfo.Info) origin {
	h := origin{m.Mountpoint, m.FSType, m.Source, m.Root}
	if strings.HasPrefix(h.server, "/dev/") {
		h.server = "" // device names change between boots
	}
	return h
}

func (h origin) identity(folder string) string {
	inside := path.Join("/", h.root, strings.TrimPrefix(folder, h.mountpoint))
	return fmt.Sprintf("%s,%s,%s", h.fstype, h.server, inside)
}

func (h origin) bookmark() string {
	return strings.Join([]string{h.mountpoint, h.fstype, h.server, h.root}, "\x00")
}

// place is needed because many filesystems name no server, or leave out its port.
func (h origin) place(folder string) string {
	if h.mountpoint == "/" {
		return ""
	}
	return strings.TrimSuffix(folder, strings.TrimPrefix(folder, h.mountpoint))
}

// unions are the FUSE filesystems that merge folders.
var unions = []string{"mergerfs", "union", "mhddfs", "fuse-overlayfs"}

func (d *Dir) findOrigin() error {
	fd, err := openat2(unix.AT_FDCWD, d.path, unix.O_RDONLY|unix.O_DIRECTORY, 0, 0)
	if err != nil {
		return err
	}
	defer closeFD(fd)
	st, err := statKnown(fd)
	if err != nil {
		return err
	}
	m, err := mountOf(st.Mnt_id)
	if err != nil {
		return err
	}
	d.origin, d.mountID = originOf(m), st.Mnt_id
	dev, err := d.deviceOf(fd, &st)
	if err != nil {
		return err
	}
	d.info = source.Info{
		Name: d.path, Identity: d.origin.identity(d.path), Place: d.origin.place(d.path), Local: d.path,
		OnDisk: dev.onDisk(), Rights: source.ServerRules, Caveats: caveatsOf(m), RemembersNames: dev.remembersNames, HoldsNames: dev.isSMB(),
		FoldsCase: dev.isSMB(), Bookmark: d.origin.bookmark(),
		OpensBlind: dev.magic == unix.FUSE_SUPER_MAGIC, ListingRefreshes: dev.isSMB() || dev.magic == unix.FUSE_SUPER_MAGIC, MergesFolders: slices.ContainsFunc(unions, func(name string) bool { return strings.Contains(m.FSType, name) }),
	}
	// A private FUSE mount never expects other users, and would give them all its owner's rights.
	if dev.onDisk() || dev.magic == unix.FUSE_SUPER_MAGIC && !hasOption(m, "allow_other") {
		d.info.Rights = source.ModeBits
	}
	return nil
}

// checkOrigin returns source.ErrAway unless the mount that has id is the source's,
// which it is not when an unmount has uncovered the empty folder beneath.
func (d *Dir) checkOrigin(id uint64) error {
	if id == d.homeID() {
		return nil
	}
	if m, err := mountOf(id); err != nil || originOf(m) != d.origin {
		return errors.Join(source.ErrAway, err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.mountID, d.devices = id, nil
	return nil
}

func (d *Dir) homeID() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.mountID
}
