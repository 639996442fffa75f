package disk

import (
	"errors"
	"time"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"
)

// Info is what the cache needs to know of a file.
type Info struct {
	Dev, Ino            uint64
	Mode                uint32
	UID, GID            uint32
	Linked              bool
	Size                int64
	Allocated           int64 // bytes, xattr and extent blocks included
	Atime, Mtime, Ctime int64 // nanoseconds since 1970
}

// IsDir reports whether the file is a folder.
func (i Info) IsDir() bool { return i.Mode&unix.S_IFMT == unix.S_IFDIR }

// IsRegular reports whether the file is a regular file.
func (i Info) IsRegular() bool { return i.Mode&unix.S_IFMT == unix.S_IFREG }

// SameFile reports whether i and other describe one inode.
func (i Info) SameFile(other Info) bool { return i.Dev == other.Dev && i.Ino == other.Ino }

// Stat describes f.
func (f *File) Stat() (Info, error) { return f.StatName("") }

// StatName describes the entry name of f, and does not follow a symlink.
func (f *File) StatName(name string) (Info, error) {
	var st unix.Stat_t
	err := f.callAt("stat", name, func(dir int, base string) error {
		return unix.Fstatat(dir, base, &st, unix.AT_SYMLINK_NOFOLLOW|unix.AT_EMPTY_PATH)
	})
	return Info{
		Dev: st.Dev, Ino: st.Ino, Mode: st.Mode, UID: st.Uid, GID: st.Gid, Linked: st.Nlink > 0,
		Size: st.Size, Allocated: st.Blocks * 512, Atime: st.Atim.Nano(), Mtime: st.Mtim.Nano(), Ctime: st.Ctim.Nano(),
	}, err
}

// Birth returns when f was made, in nanoseconds since 1970, or 0 if its filesystem does not say.
func (f *File) Birth() (int64, error) {
	var st unix.Statx_t
	err := f.call("stat", "", func(fd int) error { return unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_BTIME, &st) })
	if st.Mask&unix.STATX_BTIME == 0 {
		return 0, err
	}
	return st.Btime.Sec*int64(time.Second) + int64(st.Btime.Nsec), err
}

// Statfs describes f's filesystem.
func (f *File) Statfs() (st unix.Statfs_t, err error) {
	err = f.call("statfs", "", func(fd int) error { return unix.Fstatfs(fd, &st) })
	return st, err
}

// SetTimes sets the times that are not zero.
func (f *File) SetTimes(atime, mtime time.Time) error {
	times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Nsec: unix.UTIME_OMIT}}
	for i, t := range []time.Time{atime, mtime} {
		if !t.IsZero() {
			times[i] = unix.NsecToTimespec(t.UnixNano())
		}
	}
	return f.call("utimes", "", func(fd int) error { return unix.UtimesNanoAt(fd, "", times, unix.AT_EMPTY_PATH) })
}

// Xattr returns the value of an extended attribute, or nil if there is none.
func (f *File) Xattr(name string) (value []byte, err error) {
	err = f.call("getxattr", "", func(int) (err error) {
		if value, err = xattr.FGet(f.file, name); errors.Is(err, xattr.ENOATTR) {
			return nil
		}
		return errors.Unwrap(err)
	})
	return value, err
}

// SetXattr sets an extended attribute.
func (f *File) SetXattr(name string, value []byte) error {
	return f.call("setxattr", "", func(int) error { return errors.Unwrap(xattr.FSet(f.file, name, value)) })
}

// RemoveXattr removes an extended attribute, if it is there.
func (f *File) RemoveXattr(name string) error {
	return f.call("removexattr", "", func(fd int) error {
		if err := unix.Fremovexattr(fd, name); !errors.Is(err, unix.ENODATA) {
			return err
		}
		return nil
	})
}
