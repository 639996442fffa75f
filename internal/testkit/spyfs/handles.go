package spyfs

import (
	"context"
	"runtime"
	"strconv"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A handleNode holds a descriptor on its file, and does everything through that.
type handleNode struct {
	fs.Inode
	held *descriptor
}

// A descriptor is closed once nothing refers to it.
type descriptor struct {
	fd int
	_  *int // or the runtime would pack it with other small objects, and free it only with the last of those
}

func hold(dir int, name string) (*handleNode, error) {
	fd, err := unix.Openat(dir, name, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	n := &handleNode{held: &descriptor{fd: fd}}
	runtime.AddCleanup(n.held, func(fd int) { _ = unix.Close(fd) }, fd)
	return n, nil
}

func newHandleRoot(served string) (fs.InodeEmbedder, error) { return hold(unix.AT_FDCWD, served) }

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

func (n *handleNode) path() string { return procPath(n.held.fd) }

func (n *handleNode) enter(ctx context.Context, dir int, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	child, err := hold(dir, name)
	if err != nil {
		return nil, fs.ToErrno(err)
	}
	var st syscall.Stat_t
	err = syscall.Fstat(child.held.fd, &st)
	out.FromStat(&st)
	return n.NewInode(ctx, child, fs.StableAttr{Mode: st.Mode, Ino: st.Ino, Gen: 1}), fs.ToErrno(err)
}

func (n *handleNode) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	return n.enter(ctx, n.held.fd, name, out)
}

func (n *handleNode) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	var st syscall.Stat_t
	err := syscall.Fstat(n.held.fd, &st)
	out.FromStat(&st)
	return fs.ToErrno(err)
}

func (n *handleNode) Setattr(ctx context.Context, _ fs.FileHandle, in *fuse.SetAttrIn, out *fuse.AttrOut) (errno syscall.Errno) {
	if mode, ok := in.GetMode(); ok {
		errno = fs.ToErrno(unix.Chmod(n.path(), mode))
	}
	if size, ok := in.GetSize(); ok && errno == 0 {
		errno = fs.ToErrno(unix.Truncate(n.path(), int64(size)))
	}
	if mtime, ok := in.GetMTime(); ok && errno == 0 {
		errno = fs.ToErrno(unix.UtimesNano(n.path(), []unix.Timespec{{Nsec: unix.UTIME_OMIT}, unix.NsecToTimespec(mtime.UnixNano())}))
	}
	return max(errno, n.Getattr(ctx, nil, out))
}

const openFlags = unix.O_ACCMODE | unix.O_EXCL | unix.O_TRUNC

func (n *handleNode) Open(_ context.Context, flags uint32) (fs.FileHandle, uint32, syscall.Errno) {
	fd, err := unix.Open(n.path(), int(flags&openFlags)|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, 0, fs.ToErrno(err)
	}
	return fs.NewLoopbackFile(fd), 0, 0
}

func (n *handleNode) Create(ctx context.Context, name string, flags, mode uint32, out *fuse.EntryOut) (*fs.Inode, fs.FileHandle, uint32, syscall.Errno) {
	fd, err := unix.Openat(n.held.fd, name, int(flags&openFlags)|unix.O_CREAT|unix.O_CLOEXEC, mode)
	if err != nil {
		return nil, nil, 0, fs.ToErrno(err)
	}
	child, errno := n.enter(ctx, unix.AT_FDCWD, procPath(fd), out)
	return child, fs.NewLoopbackFile(fd), 0, errno
}

func (n *handleNode) Mkdir(ctx context.Context, name string, mode uint32, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	if err := unix.Mkdirat(n.held.fd, name, mode); err != nil {
		return nil, fs.ToErrno(err)
	}
	return n.Lookup(ctx, name, out)
}

func (n *handleNode) Unlink(_ context.Context, name string) syscall.Errno {
	return fs.ToErrno(unix.Unlinkat(n.held.fd, name, 0))
}

func (n *handleNode) Rmdir(_ context.Context, name string) syscall.Errno {
	return fs.ToErrno(unix.Unlinkat(n.held.fd, name, unix.AT_REMOVEDIR))
}

func (n *handleNode) Rename(_ context.Context, name string, toDir fs.InodeEmbedder, toName string, flags uint32) syscall.Errno {
	to, _ := toDir.(*handleNode)
	return fs.ToErrno(unix.Renameat2(n.held.fd, name, to.held.fd, toName, uint(flags)))
}

func (n *handleNode) Readdir(context.Context) (fs.DirStream, syscall.Errno) {
	return fs.NewLoopbackDirStream(n.path())
}
