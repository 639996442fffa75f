// Package uring opens and reads files through io_uring, one call at a time. The kernel
// makes such a call on a thread of its own if it would block.
package uring

import (
	"encoding/binary"
	"errors"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Ring is one io_uring. It is not safe for concurrent use.
type Ring struct {
	fd           uintptr
	params       params
	rings, queue []byte
	count        uint32
}

// params is struct io_uring_params.
type params struct {
	submissions, completions uint32
	_                        [8]uint32
	sq, cq                   offsets
}

// offsets says where the parts of a queue are in the mapping.
type offsets struct {
	head, tail uint32
	_          [3]uint32
	results    uint32 // of completions
	indexes    uint32 // of submissions
	_          [3]uint32
}

const (
	opOpen, opRead = 18, 22
	queueOffset    = 0x10000000
	entrySize      = 64
	resultSize     = 16
)

// New returns a Ring with room for one call.
func New() (*Ring, error) {
	r := new(Ring)
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, 1, uintptr(unsafe.Pointer(&r.params)), 0)
	if errno != 0 {
		return nil, errno
	}
	var ringErr, queueErr error
	r.fd = fd
	r.rings, ringErr = unix.Mmap(int(fd), 0, unix.Getpagesize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	r.queue, queueErr = unix.Mmap(int(fd), queueOffset, entrySize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	return r, errors.Join(ringErr, queueErr)
}

// Close ends the Ring.
func (r *Ring) Close() error {
	return errors.Join(unix.Munmap(r.rings), unix.Munmap(r.queue), unix.Close(int(r.fd)))
}

func (r *Ring) call(op byte, fd int, buf []byte, length, flags uint32, off uint64) (int, error) {
	var pinner runtime.Pinner
	pinner.Pin(&buf[0])
	defer pinner.Unpin()
	order := binary.NativeEndian
	clear(r.queue)
	r.queue[0] = op
	order.PutUint32(r.queue[4:], uint32(fd))
	order.PutUint64(r.queue[8:], off)
	order.PutUint64(r.queue[16:], uint64(uintptr(unsafe.Pointer(&buf[0]))))
	order.PutUint32(r.queue[24:], length)
	order.PutUint32(r.queue[28:], flags)
	order.PutUint32(r.rings[r.params.sq.tail:], r.count+1)
	for order.Uint32(r.rings[r.params.cq.tail:]) == r.count {
		const wait = 1
		unsent := r.count + 1 - order.Uint32(r.rings[r.params.sq.head:])
		if _, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, r.fd, uintptr(unsent), 1, wait, 0, 0); errno != 0 && errno != unix.EINTR {
			return 0, errno
		}
	}
	result := int32(order.Uint32(r.rings[r.params.cq.results+r.count%r.params.completions*resultSize+8:]))
	r.count++
	if order.PutUint32(r.rings[r.params.cq.head:], r.count); result < 0 {
		return 0, unix.Errno(-result)
	}
	return int(result), nil
}

// Open is open(2).
func (r *Ring) Open(path string, flags int) (int, error) {
	return r.call(opOpen, unix.AT_FDCWD, append([]byte(path), 0), 0, uint32(flags|unix.O_CLOEXEC), 0)
}

// Pread is pread(2).
func (r *Ring) Pread(fd int, p []byte, off int64) (int, error) {
	return r.call(opRead, fd, p, uint32(len(p)), 0, uint64(off))
}
