package mount

import (
	"bytes"
	"context"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

func (fs *filesystem) GetXAttr(cancel <-chan struct{}, h *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	switch name {
	case "security.capability": // asked for before each write and exec; on a nosuid mount it grants nothing
		return 0, fuse.ENOATTR
	case "security.selinux": // at this answer, ls stops asking about each file
		return 0, fuse.ENOTSUP
	}
	value, status := atPath(fs, newRequest(cancel, h), func(ctx context.Context, path string) ([]byte, error) {
		return fs.source.Getxattr(ctx, path, name)
	})
	// The kernel takes any other error about an ACL for a refusal. An open file
	// that has lost its name cannot be asked about.
	if strings.HasPrefix(name, "system.posix_acl_") && fs.checksACLs() && (status == fuse.ENOTSUP || status == fuse.Status(unix.ESTALE)) {
		status = fuse.ENOATTR
	}
	return deliver(dest, value, status)
}

func (fs *filesystem) ListXAttr(cancel <-chan struct{}, h *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, status := atPath(fs, newRequest(cancel, h), fs.source.Listxattr)
	var list []byte
	for _, name := range names {
		if name != "security.capability" && name != "security.selinux" {
			list = append(append(list, name...), 0)
		}
	}
	return deliver(dest, list, status)
}

func (fs *filesystem) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, data []byte) fuse.Status {
	value, flags := bytes.Clone(data), int(in.Flags)
	return fs.alterXattrs(newRequest(cancel, &in.InHeader), func(ctx context.Context, path string) error {
		return fs.writable.Setxattr(ctx, path, name, value, flags)
	})
}

func (fs *filesystem) RemoveXAttr(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.alterXattrs(newRequest(cancel, h), func(ctx context.Context, path string) error {
		return fs.writable.Removexattr(ctx, path, name)
	})
}

func (fs *filesystem) alterXattrs(req request, change func(ctx context.Context, path string) error) fuse.Status {
	return fs.do(req, func(ctx context.Context, fc *face) error {
		defer fs.dropAttrs(fc) // an ACL changes the mode
		return fs.changeFile(ctx, fc, req, func(r *route, _ bool) error {
			if fs.tree.isOrphan(fc.file) {
				return unix.ESTALE
			}
			return fs.alter(ctx, fc.file, alteration{from: r.path, to: r.path, apply: func() error { return change(ctx, r.path) }})
		})
	})
}

func deliver(dest, value []byte, status fuse.Status) (uint32, fuse.Status) {
	if status.Ok() && copy(dest, value) < len(value) {
		status = fuse.Status(unix.ERANGE)
	}
	return uint32(len(value)), status
}
