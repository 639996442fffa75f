package dir

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// stat describes name in dir, or dir itself if name is "".
func (d *Dir) stat(dir int, name string, freshness source.Freshness) (source.Attr, device, error) {
	flags := unix.AT_SYMLINK_NOFOLLOW | unix.AT_EMPTY_PATH
	if freshness == source.Fresh {
		flags |= unix.AT_STATX_FORCE_SYNC
	}
	var st unix.Statx_t
	if err := retry(func() error { return unix.Statx(dir, name, flags, unix.STATX_BASIC_STATS, &st) }); err != nil {
		return source.Attr{}, device{}, err
	}
	dev, err := d.deviceOf(&st, dir, name)
	stamp := func(t unix.StatxTimestamp) source.Time { return source.Time{Sec: t.Sec, Nsec: t.Nsec} }
	attr := source.Attr{
		ID: source.ID{Ino: st.Ino ^ dev.salt}, Stable: dev.stable,
		Size: int64(st.Size), Blocks: int64(st.Blocks),
		Atime: stamp(st.Atime), Mtime: stamp(st.Mtime), Ctime: stamp(st.Ctime),
		Mode: uint32(st.Mode), Nlink: st.Nlink, UID: st.Uid, GID: st.Gid,
		Rdev: uint32(unix.Mkdev(st.Rdev_major, st.Rdev_minor)),
	}
	// Asking a network filesystem for the birth time can cost a request.
	if err == nil && dev.stable && !dev.remote && unix.Statx(dir, name, flags, unix.STATX_BTIME|unix.STATX_INO, &st) == nil &&
		st.Mask&unix.STATX_BTIME != 0 && st.Ino^dev.salt == attr.Ino {
		attr.Birth = stamp(st.Btime).Time().UnixNano()
	}
	return attr, dev, err
}

// Stat implements source.Source.
func (d *Dir) Stat(ctx context.Context, path string, freshness source.Freshness) (attr source.Attr, err error) {
	err = d.inParent(ctx, path, func(dir int, name string) (err error) {
		if name == "." {
			name = "" // spares a FUSE source the look-up
		}
		attr, _, err = d.stat(dir, name, freshness)
		return err
	})
	return attr, err
}

// withOpen calls fn with path open for reading.
func (d *Dir) withOpen(ctx context.Context, path string, flags int, fn func(fd int) error) error {
	return d.inParent(ctx, path, func(dir int, name string) error {
		fd, err := openat2(dir, name, flags|unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NOCTTY, 0, unix.RESOLVE_BENEATH)
		if err != nil {
			return err
		}
		defer closeFD(fd)
		return fn(fd)
	})
}

// List implements source.Source.
func (d *Dir) List(ctx context.Context, path string) (entries []source.Entry, err error) {
	err = d.withOpen(ctx, path, unix.O_DIRECTORY, func(fd int) error {
		_, dev, err := d.stat(fd, "", source.Recent)
		if err != nil {
			return err
		}
		buf := buffer.Get(64 << 10)
		defer buf.Release()
		for entries = nil; ; {
			n, err := unix.Getdents(fd, buf.Bytes)
			if n <= 0 {
				return err
			}
			entries = appendEntries(entries, buf.Bytes[:n], dev.salt)
		}
	})
	return entries, err
}

// appendEntries parses linux_dirent64 records.
func appendEntries(entries []source.Entry, buf []byte, salt uint64) []source.Entry {
	const lengthAt, typeAt, nameAt = 16, 18, 19
	for len(buf) > nameAt {
		length := binary.NativeEndian.Uint16(buf[lengthAt:])
		if name := unix.ByteSliceToString(buf[nameAt:length]); name != "." && name != ".." {
			entries = append(entries, source.Entry{
				Name: name, Type: uint32(buf[typeAt]) << 12, Ino: binary.NativeEndian.Uint64(buf) ^ salt,
			})
		}
		buf = buf[length:]
	}
	return entries
}

// Readlink implements source.Source.
func (d *Dir) Readlink(ctx context.Context, path string) (target string, err error) {
	err = d.inParent(ctx, path, func(dir int, name string) error {
		buf := make([]byte, unix.PathMax)
		n, err := unix.Readlinkat(dir, name, buf)
		if err == nil {
			target = string(buf[:n])
		}
		return err
	})
	return target, err
}

// onFile calls fn with a path that leads to the file itself.
func (d *Dir) onFile(ctx context.Context, path string, fn func(path string) error) error {
	return d.inParent(ctx, path, func(dir int, name string) error { return byProcPath(dir, name, fn) })
}

// Getxattr implements source.Source.
func (d *Dir) Getxattr(ctx context.Context, path, name string) (value []byte, err error) {
	err = d.onFile(ctx, path, func(path string) (err error) {
		value, err = xattr.Get(path, name)
		return err
	})
	return value, err
}

// Listxattr implements source.Source.
func (d *Dir) Listxattr(ctx context.Context, path string) (names []string, err error) {
	err = d.onFile(ctx, path, func(path string) (err error) {
		names, err = xattr.List(path)
		return err
	})
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil, nil
	}
	return names, err
}

// Access implements source.Source.
func (d *Dir) Access(ctx context.Context, path string, mask uint32) error {
	return d.inParent(ctx, path, func(dir int, name string) error {
		return unix.Faccessat2(dir, name, mask, unix.AT_EACCESS|unix.AT_SYMLINK_NOFOLLOW)
	})
}

// Statfs implements source.Source.
func (d *Dir) Statfs(ctx context.Context) (st unix.Statfs_t, err error) {
	err = d.inParent(ctx, "", func(dir int, _ string) error { return unix.Fstatfs(dir, &st) })
	return st, err
}
