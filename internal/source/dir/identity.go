package dir

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A device is one filesystem within the source.
type device struct {
	magic          uint32
	remote         bool
	remembersNames bool
	// checksAtOpen says that an open asks the server, unless that has promised to tell of a change.
	checksAtOpen bool
	// leases says that a lease is granted only if the server has made that promise.
	leases bool
	// buffers says that writes stay with the client until they are flushed.
	buffers bool
	// salt keeps its inode numbers apart from those of the other devices.
	salt       uint64
	numbering  atomic.Uint32 // a source.Numbering; it rises as we learn more
	identified atomic.Bool   // a file on it has been
}

const zfsMagic = 0x2fc12fc1

func (dev *device) onDisk() bool {
	switch dev.magic {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, zfsMagic,
		unix.TMPFS_MAGIC, unix.RAMFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC, unix.SQUASHFS_MAGIC, unix.EROFS_SUPER_MAGIC_V1,
		unix.MSDOS_SUPER_MAGIC, unix.EXFAT_SUPER_MAGIC:
		return true
	}
	return false
}

func (dev *device) isSMB() bool {
	return dev.magic == unix.CIFS_SUPER_MAGIC || dev.magic == unix.SMB2_SUPER_MAGIC
}

// deviceOf describes the filesystem of fd, which st describes.
func (d *Dir) deviceOf(fd int, st *unix.Statx_t) (*device, error) {
	number := unix.Mkdev(st.Dev_major, st.Dev_minor)
	d.mu.Lock()
	dev := d.devices[number]
	d.mu.Unlock()
	if dev != nil {
		return dev, nil
	}
	var fs unix.Statfs_t
	if err := source.Uninterrupted(func() error { return unix.Fstatfs(fd, &fs) }); errors.Is(err, unix.ENOSYS) {
		fs.Type = unix.FUSE_SUPER_MAGIC
	} else if err != nil {
		return nil, err
	}
	dev = &device{magic: uint32(fs.Type)}
	numbering := source.Lasting
	switch dev.magic {
	case unix.FUSE_SUPER_MAGIC:
		numbering, dev.remote = source.Transient, true
	case unix.V9FS_MAGIC:
		numbering, dev.remote = source.Unproven, true
	case unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC:
		numbering, dev.remote = source.Transient, true
		m, _ := mountOf(st.Mnt_id) // one that is not listed has no options
		if dev.leases = optionOf(m, "cache") == "strict" && !hasOption(m, "locallease"); hasOption(m, "serverino") {
			numbering = source.Unproven
		}
	case unix.NFS_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.AFS_FS_MAGIC:
		m, _ := mountOf(st.Mnt_id) // one that is not listed is taken as it comes
		dev.remote, dev.remembersNames = true, d.closeToOpen && remembersNames(m)
		dev.checksAtOpen, dev.buffers = isNFS(m) && !hasOption(m, "nocto"), isNFS(m) && !hasOption(m, "sync")
	case unix.MSDOS_SUPER_MAGIC, unix.EXFAT_SUPER_MAGIC:
		numbering = source.Transient
	}
	dev.numbering.Store(uint32(numbering))
	var top unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, d.path, unix.AT_STATX_DONT_SYNC, 0, &top); err != nil {
		return nil, err
	}
	if number != unix.Mkdev(top.Dev_major, top.Dev_minor) {
		dev.salt = xxhash.Sum64String(fmt.Sprint(number)) &^ source.NumberMask
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.devices == nil {
		d.devices = map[uint64]*device{}
	}
	d.devices[number] = dev
	return dev, nil
}

func statx(fd, flags, mask int, st *unix.Statx_t) error {
	return source.Uninterrupted(func() error { return unix.Statx(fd, "", flags|unix.AT_EMPTY_PATH, mask, st) })
}

// statKnown returns what the kernel knows of fd without asking any server.
func statKnown(fd int) (st unix.Statx_t, _ error) {
	err := statx(fd, unix.AT_STATX_DONT_SYNC, unix.STATX_BASIC_STATS|unix.STATX_BTIME|unix.STATX_MNT_ID, &st)
	if err == nil && st.Mask&unix.STATX_MNT_ID == 0 {
		err = unix.ENOSYS
	}
	return st, err
}

// identify makes an object of fd, or closes that.
func (d *Dir) identify(fd int) (*object, error) {
	o := &object{dir: d, fd: fd}
	st, err := statKnown(fd)
	if err == nil {
		err = o.describe(&st)
	}
	if err != nil {
		closeFD(fd)
		return nil, d.explain(err)
	}
	o.automount = st.Attributes&unix.STATX_ATTR_AUTOMOUNT != 0 || o.dev.magic == unix.AUTOFS_SUPER_MAGIC
	switch {
	case o.known.Stable():
		if h, _, err := unix.NameToHandleAt(fd, "", unix.AT_EMPTY_PATH); err == nil { // not all filesystems have handles
			o.known.Handle = string(append(binary.NativeEndian.AppendUint32(nil, uint32(h.Type())), h.Bytes()...))
		}
	case o.dev.magic == unix.FUSE_SUPER_MAGIC && o.known.Numbering == source.Transient && hasOwnNumber(fd, st.Ino):
		o.dev.numbering.Store(uint32(source.Unproven))
		o.known.Numbering = source.Unproven
	}
	o.dev.identified.Store(true)
	return o, nil
}

// hasOwnNumber reports whether a FUSE server numbers its files itself. For one that does
// not, libfuse hands out the node ID, with the generation 0. The handle has both.
func hasOwnNumber(fd int, ino uint64) bool {
	h, _, err := unix.NameToHandleAt(fd, "", unix.AT_EMPTY_PATH)
	if err != nil || h.Size() < 12 {
		return false
	}
	word := func(i int) uint64 { return uint64(binary.NativeEndian.Uint32(h.Bytes()[4*i:])) }
	return ino != word(0)<<32|word(1) || word(2) != 0
}

// describe fills in what st says of the object, for good.
func (o *object) describe(st *unix.Statx_t) (err error) {
	if o.dev, err = o.dir.deviceOf(o.fd, st); err != nil {
		return err
	}
	o.known = o.attrOf(st)
	if !o.known.Stable() || st.Mnt_id != o.dir.homeID() {
		o.known.Mount = st.Mnt_id
	}
	if o.known.Stable() && !o.dev.remote && st.Mask&unix.STATX_BTIME != 0 {
		o.known.Birth = timeOf(st.Btime).Time().UnixNano()
	}
	return nil
}

func timeOf(t unix.StatxTimestamp) source.Time { return source.Time{Sec: t.Sec, Nsec: t.Nsec} }

func (o *object) attrOf(st *unix.Statx_t) source.Attr {
	attr := source.Attr{
		ID: o.known.ID, Numbering: source.Numbering(o.dev.numbering.Load()),
		Size: int64(st.Size), Blocks: int64(st.Blocks),
		Atime: timeOf(st.Atime), Mtime: timeOf(st.Mtime), Ctime: timeOf(st.Ctime),
		Mode: uint32(st.Mode), Nlink: st.Nlink, UID: st.Uid, GID: st.Gid,
		Rdev: uint32(unix.Mkdev(st.Rdev_major, st.Rdev_minor)),
	}
	attr.Ino = st.Ino ^ o.dev.salt
	return attr
}
