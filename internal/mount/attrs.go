package mount

import (
	"bytes"
	"context"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// ioSize is the block size that programs are told to read and write in.
const ioSize = 128 << 10

func attrOf(a vfs.Attrs) fuse.Attr {
	return fuse.Attr{
		Ino: a.Number, Size: uint64(a.Size), Blocks: uint64(a.Blocks), Blksize: ioSize,
		Atime: uint64(a.Atime.Sec), Mtime: uint64(a.Mtime.Sec), Ctime: uint64(a.Ctime.Sec),
		Atimensec: a.Atime.Nsec, Mtimensec: a.Mtime.Nsec, Ctimensec: a.Ctime.Nsec,
		Mode: a.Mode, Nlink: a.Nlink, Owner: fuse.Owner{Uid: a.UID, Gid: a.GID}, Rdev: a.Rdev,
	}
}

func putAttrs(out *fuse.AttrOut, a vfs.Attrs) {
	out.Attr = attrOf(a)
	out.SetTimeout(a.Lasts)
}

func (s *server) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	// The kernel also asks after each read, for the atime alone.
	if n := s.fs.Node(in.NodeId); n != nil {
		if a, ok := n.RecentAttrs(); ok {
			putAttrs(out, a)
			return fuse.OK
		}
	}
	a, status := ask(s, newRequest(cancel, &in.InHeader), func(ctx context.Context, n *vfs.Node) (vfs.Attrs, error) { return n.Attrs(ctx) }, nil)
	putAttrs(out, a)
	return status
}

func changeOf(in *fuse.SetAttrIn) (c source.Change) {
	stamp := func(set, now uint32, sec uint64, nsec uint32) *source.Time {
		switch {
		case in.Valid&now != 0:
			return &source.Now
		case in.Valid&set != 0:
			return &source.Time{Sec: int64(sec), Nsec: nsec}
		}
		return nil
	}
	c.Atime = stamp(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec)
	c.Mtime = stamp(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec)
	if mode, ok := in.GetMode(); ok {
		c.Mode = &mode
	}
	if uid, ok := in.GetUID(); ok {
		c.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		c.GID = &gid
	}
	if size, ok := in.GetSize(); ok {
		c.Size = new(int64(size))
		if c.Mtime == &source.Now && c.Atime == nil {
			c.Mtime = nil // truncating sets it, and by itself only the owner may
		}
	}
	return c
}

func (s *server) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	change, req := changeOf(in), newRequest(cancel, &in.InHeader)
	var h *vfs.Handle
	if id, ok := in.GetFh(); ok {
		h = s.handle(id)
	}
	a, status := ask(s, req, func(ctx context.Context, n *vfs.Node) (vfs.Attrs, error) {
		return n.SetAttr(ctx, h, change)
	}, func(vfs.Attrs) { s.unsure(req) })
	putAttrs(out, a)
	return status
}

func (s *server) Readlink(cancel <-chan struct{}, h *fuse.InHeader) ([]byte, fuse.Status) {
	target, status := ask(s, newRequest(cancel, h), func(ctx context.Context, n *vfs.Node) (string, error) { return n.Readlink(ctx) }, nil)
	return []byte(target), status
}

func (s *server) Access(cancel <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	mask := in.Mask
	return s.do(newRequest(cancel, &in.InHeader), func(ctx context.Context, n *vfs.Node) error { return n.Access(ctx, mask) })
}

func (s *server) StatFs(cancel <-chan struct{}, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	st, status := ask(s, newRequest(cancel, h), func(ctx context.Context, _ *vfs.Node) (unix.Statfs_t, error) { return s.fs.Statfs(ctx), nil }, nil)
	*out = fuse.StatfsOut{
		Blocks: st.Blocks, Bfree: st.Bfree, Bavail: st.Bavail, Files: st.Files, Ffree: st.Ffree,
		Bsize: uint32(st.Bsize), Frsize: uint32(st.Frsize), NameLen: uint32(st.Namelen),
	}
	return status
}

func (s *server) GetXAttr(cancel <-chan struct{}, h *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	switch name {
	case "security.capability": // asked for before each write and exec; on a nosuid mount it grants nothing
		return 0, fuse.ENOATTR
	case "security.selinux": // at this answer, ls stops asking about each file
		return 0, fuse.ENOTSUP
	}
	value, status := ask(s, newRequest(cancel, h), func(ctx context.Context, n *vfs.Node) ([]byte, error) { return n.Getxattr(ctx, name) }, nil)
	// The kernel takes any other error about an ACL for a refusal.
	if strings.HasPrefix(name, "system.posix_acl_") && s.checksACLs() && status == fuse.ENOTSUP {
		status = fuse.ENOATTR
	}
	return deliver(dest, value, status)
}

func (s *server) ListXAttr(cancel <-chan struct{}, h *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, status := ask(s, newRequest(cancel, h), func(ctx context.Context, n *vfs.Node) ([]string, error) { return n.Listxattr(ctx) }, nil)
	var list []byte
	for _, name := range names {
		if name != "security.capability" && name != "security.selinux" {
			list = append(append(list, name...), 0)
		}
	}
	return deliver(dest, list, status)
}

func (s *server) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, data []byte) fuse.Status {
	value, flags := bytes.Clone(data), int(in.Flags)
	return s.do(newRequest(cancel, &in.InHeader), func(ctx context.Context, n *vfs.Node) error { return n.Setxattr(ctx, name, value, flags) })
}

func (s *server) RemoveXAttr(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return s.do(newRequest(cancel, h), func(ctx context.Context, n *vfs.Node) error { return n.Removexattr(ctx, name) })
}

func deliver(dest, value []byte, status fuse.Status) (uint32, fuse.Status) {
	if status.Ok() && copy(dest, value) < len(value) {
		status = fuse.Status(unix.ERANGE)
	}
	return uint32(len(value)), status
}
