package dir

import (
	"context"
	"encoding/binary"
	"errors"
	"strings"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An object is a descriptor at the source, with O_PATH unless it is a file's.
type object struct {
	dir       *Dir
	fd        int
	dev       *device
	known     source.Attr
	automount bool // it stands in for a mount that has not been made yet
}

// do runs call as the caller.
func (o *object) do(ctx context.Context, call func() error) error {
	return o.dir.explain(as(ctx, func() error { return source.Uninterrupted(call) }))
}

func (o *object) Close() error { return unix.Close(o.fd) }

func (o *object) Stat(ctx context.Context, freshness source.Freshness) (source.Attr, error) {
	// An NFS client forgets the atime at each read, and would ask for it again.
	flags, mask := unix.AT_STATX_SYNC_AS_STAT, unix.STATX_BASIC_STATS&^unix.STATX_ATIME
	switch {
	case freshness == source.Known:
		return o.known, nil
	case freshness == source.Fresh, freshness == source.Opened && !o.openHasAsked():
		flags, mask = unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS
	}
	return o.stat(ctx, flags, mask)
}

func (o *object) stat(ctx context.Context, flags, mask int) (source.Attr, error) {
	var st unix.Statx_t
	// It takes no rights, so it need not be done as the caller.
	if err := o.do(source.As(ctx, nil), func() error { return statx(o.fd, flags, mask, &st) }); err != nil {
		return source.Attr{}, err
	}
	return o.attrOf(&st), nil
}

func (o *object) openBeneath(ctx context.Context, path string, flags int) (int, error) {
	fd, err := o.openCached(ctx, path, flags)
	if errors.Is(err, unix.ENOENT) && o.dev.remembersNames {
		o.Doubt(ctx, path)
		return o.openCached(ctx, path, flags)
	}
	return fd, err
}

// openCached opens path in as few calls as its length allows. An NFS client
// that meets a stale handle looks up again all that one call has walked.
func (o *object) openCached(ctx context.Context, path string, flags int) (fd int, err error) {
	err = o.do(ctx, func() (err error) {
		from, rest := o.fd, path
		for len(rest) >= unix.PathMax {
			cut := max(strings.LastIndexByte(rest[:unix.PathMax], '/'), 0)
			if from, err = openat2(from, rest[:cut], unix.O_PATH|unix.O_DIRECTORY, 0, unix.RESOLVE_BENEATH); err != nil {
				return err
			}
			defer closeFD(from)
			rest = rest[cut+1:]
		}
		fd, err = openat2(from, rest, flags|unix.O_NOFOLLOW, 0, unix.RESOLVE_BENEATH)
		return err
	})
	return fd, err
}

func (o *object) Find(ctx context.Context, path string) (source.Object, error) {
	if path == "" {
		same := *o
		var err error
		if same.fd, err = duplicate(o.fd); err != nil {
			return nil, err
		}
		return &same, nil
	}
	for flags := unix.O_PATH; ; flags |= unix.O_DIRECTORY { // which sets off an automount
		fd, err := o.openBeneath(ctx, path, flags)
		if errors.Is(err, unix.ELOOP) {
			err = unix.ENOTDIR // a folder has become a symlink
		}
		if err != nil {
			return nil, err
		}
		found, err := o.dir.identify(fd)
		if err != nil {
			return nil, err
		}
		if !found.automount || !found.known.IsDir() || flags&unix.O_DIRECTORY != 0 {
			return found, nil
		}
		closeFD(fd)
	}
}

// withOpen calls fn with the object open for reading.
func (o *object) withOpen(ctx context.Context, flags int, fn func(fd int) error) error {
	return o.do(ctx, func() error {
		fd, err := reopen(o.fd, flags|unix.O_RDONLY)
		if err != nil {
			return err
		}
		defer closeFD(fd)
		return fn(fd)
	})
}

func (o *object) List(ctx context.Context) (entries []source.Entry, err error) {
	err = o.withOpen(ctx, unix.O_DIRECTORY, func(fd int) error {
		buf := buffer.Get(64 << 10)
		defer buf.Release()
		for entries = nil; ; {
			n, err := unix.Getdents(fd, buf.Bytes)
			if n <= 0 {
				return err
			}
			entries = appendEntries(entries, buf.Bytes[:n], o.dev.salt)
		}
	})
	if len(entries) > 0 && o.dev.magic == unix.FUSE_SUPER_MAGIC && !o.dev.identified.Load() { // only an entry can show its numbering
		_, _ = source.StatAt(ctx, o, entries[0].Name, source.Known)
	}
	for i := range entries {
		entries[i].Numbering = source.Numbering(o.dev.numbering.Load())
	}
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

func (o *object) Readlink(ctx context.Context) (target string, err error) {
	if o.known.Type() != unix.S_IFLNK {
		return "", unix.EINVAL
	}
	err = o.do(ctx, func() error {
		buf := make([]byte, unix.PathMax)
		n, err := unix.Readlinkat(o.fd, "", buf)
		target = string(buf[:max(n, 0)])
		return err
	})
	return target, err
}

func (o *object) Getxattr(ctx context.Context, name string) (value []byte, err error) {
	err = o.do(ctx, func() (err error) {
		value, err = xattr.Get(procPath(o.fd), name)
		return err
	})
	return value, err
}

func (o *object) Listxattr(ctx context.Context) (names []string, err error) {
	err = o.do(ctx, func() (err error) {
		names, err = xattr.List(procPath(o.fd))
		return err
	})
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil, nil
	}
	return names, err
}

func (o *object) Access(ctx context.Context, mask uint32) error {
	return o.do(ctx, func() error { return unix.Faccessat2(o.fd, "", mask, unix.AT_EACCESS|unix.AT_EMPTY_PATH) })
}
