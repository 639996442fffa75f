package dir

import (
	"errors"
	"fmt"
	"path"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A home is the mount that holds the source, in terms that survive a remount.
type home struct{ mountpoint, fstype, server, root string }

func homeOf(fd int) (home, uint64, error) {
	id, err := mountID(fd)
	if err != nil {
		return home{}, 0, err
	}
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		found := uint64(m.ID) == id
		return !found, found
	})
	if err != nil || len(mounts) == 0 { // in a chroot, the mount may not be listed
		return home{}, id, err
	}
	m := mounts[0]
	h := home{m.Mountpoint, m.FSType, m.Source, m.Root}
	if strings.HasPrefix(h.server, "/dev/") {
		h.server = "" // device names change between boots
	}
	return h, id, nil
}

func mountID(fd int) (uint64, error) {
	var st unix.Statx_t
	if err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID, &st); err != nil {
		return 0, err
	}
	if st.Mask&unix.STATX_MNT_ID == 0 {
		return 0, unix.ENOSYS
	}
	return st.Mnt_id, nil
}

func (h home) identity(folder string) string {
	inside := path.Join("/", h.root, strings.TrimPrefix(folder, h.mountpoint))
	return fmt.Sprintf("%s,%s,%s", h.fstype, h.server, inside)
}

// place is needed because many filesystems name no server, or leave out its port.
func (h home) place(folder string) string {
	if h.mountpoint == "/" {
		return ""
	}
	return strings.TrimSuffix(folder, strings.TrimPrefix(folder, h.mountpoint))
}

func (d *Dir) findHome() error {
	fd, err := openat2(unix.AT_FDCWD, d.path, unix.O_RDONLY|unix.O_DIRECTORY, 0, 0)
	if err != nil {
		return err
	}
	defer closeFD(fd)
	d.home, d.mountID, err = homeOf(fd)
	return err
}

// checkHome returns source.ErrAway if top is not on the source's filesystem, as
// when an unmount has uncovered the empty folder beneath.
func (d *Dir) checkHome(top int) error {
	id, err := mountID(top)
	if err != nil {
		return err
	}
	d.mu.Lock()
	known := d.mountID
	d.mu.Unlock()
	if id == known {
		return nil
	}
	now, id, err := homeOf(top)
	if err != nil || now != d.home {
		return errors.Join(source.ErrAway, err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.mountID, d.devices = id, nil
	return nil
}

// A device is one filesystem within the source.
type device struct {
	stable bool // its inode numbers follow the file, and survive a remount
	remote bool
	// salt keeps its inode numbers apart from those of the other devices.
	salt uint64
}

// deviceOf describes the filesystem of the file that st describes, which is
// name in dir, or dir itself if name is "".
func (d *Dir) deviceOf(st *unix.Statx_t, dir int, name string) (device, error) {
	number := unix.Mkdev(st.Dev_major, st.Dev_minor)
	d.mu.Lock()
	dev, known := d.devices[number]
	d.mu.Unlock()
	if known {
		return dev, nil
	}
	var fs unix.Statfs_t
	var err error
	if name == "" {
		err = unix.Fstatfs(dir, &fs)
	} else {
		err = byProcPath(dir, name, func(path string) error { return unix.Statfs(path, &fs) })
	}
	if errors.Is(err, unix.ENOSYS) {
		fs.Type, err = unix.FUSE_SUPER_MAGIC, nil
	}
	if err != nil {
		return device{}, err
	}
	switch uint32(fs.Type) {
	case unix.FUSE_SUPER_MAGIC, unix.V9FS_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC:
		dev = device{remote: true} // these may number inodes in order of first use
	case unix.NFS_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.AFS_FS_MAGIC:
		dev = device{stable: true, remote: true}
	case unix.MSDOS_SUPER_MAGIC, unix.EXFAT_SUPER_MAGIC:
	default:
		dev = device{stable: true}
	}
	var top unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, d.path, unix.AT_STATX_DONT_SYNC, 0, &top); err != nil {
		return device{}, err
	}
	if number != unix.Mkdev(top.Dev_major, top.Dev_minor) {
		dev.salt = xxhash.Sum64String(fmt.Sprint(number)) &^ (1<<48 - 1)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.devices == nil {
		d.devices = map[uint64]device{}
	}
	d.devices[number] = dev
	return dev, nil
}
