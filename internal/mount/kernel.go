package mount

import (
	"encoding/binary"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A kernel is the vfs.Kernel of a FUSE connection. A notice fails only for a node that
// the kernel has forgotten, or once the mount is gone.
type kernel struct {
	*measurer
	server *fuse.Server
	device *os.File // for the notice that go-fuse lacks; nil if we could not find it
}

func (k *kernel) DropAttrs(node uint64) { k.server.InodeNotify(node, -1, 0) }

func (k *kernel) DropPages(node uint64, off, size int64) { k.server.InodeNotify(node, off, size) }

func (k *kernel) DropName(dir uint64, name string) { k.server.EntryNotify(dir, name) }

// Expire leaves the name in place, so that a working directory keeps its path and a mount
// on top stays, if the next look-up gives the same file. Before Linux 6.2 it is DropName.
func (k *kernel) Expire(dir uint64, name string) {
	if k.device == nil {
		k.DropName(dir, name)
		return
	}
	const invalEntry, expireOnly, headers = 3, 1, 32
	order := binary.NativeEndian
	notice := order.AppendUint32(order.AppendUint32(nil, uint32(headers+len(name)+1)), invalEntry)
	notice = order.AppendUint64(order.AppendUint64(notice, 0), dir)
	notice = order.AppendUint32(order.AppendUint32(notice, uint32(len(name))), expireOnly)
	if raw, err := k.device.SyscallConn(); err == nil { // Write would let one that waits hold up the others
		_ = raw.Control(func(fd uintptr) { _, _ = unix.Write(int(fd), append(append(notice, name...), 0)) })
	}
}

func (k *kernel) Back(fd int) (int32, error) {
	id, errno := k.server.RegisterBackingFd(&fuse.BackingMap{Fd: int32(fd)})
	if errno != 0 {
		return 0, errno
	}
	return id, nil
}

func (k *kernel) Unback(id int32) { _ = k.server.UnregisterBackingFd(id) }

func (k *kernel) offers(capability uint64) bool {
	return k.server.KernelSettings().Flags64()&capability != 0
}
