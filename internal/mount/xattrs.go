package mount

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

func (fs *filesystem) GetXAttr(cancel <-chan struct{}, h *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	// The kernel asks for this before each write and exec. On a nosuid mount, it
	// would grant nothing.
	if name == "security.capability" {
		return 0, fuse.ENOATTR
	}
	value, status := atPath(fs, newRequest(cancel, h), func(ctx context.Context, path string) ([]byte, error) {
		return fs.source.Getxattr(ctx, path, name)
	})
	return deliver(dest, value, status)
}

func (fs *filesystem) ListXAttr(cancel <-chan struct{}, h *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, status := atPath(fs, newRequest(cancel, h), fs.source.Listxattr)
	var list []byte
	for _, name := range names {
		if name != "security.capability" {
			list = append(append(list, name...), 0)
		}
	}
	return deliver(dest, list, status)
}

func deliver(dest, value []byte, status fuse.Status) (uint32, fuse.Status) {
	if status.Ok() && copy(dest, value) < len(value) {
		status = fuse.Status(unix.ERANGE)
	}
	return uint32(len(value)), status
}
