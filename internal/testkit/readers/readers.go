// Package readers reads an open file to its end in each way that the kernel has. All but
// read and io_uring go by the size that the kernel holds, without asking for it.
package readers

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/uring"
)

// A Reader reads the file fd. It may make files in scratch, a folder of the same filesystem.
type Reader func(fd int, scratch string) ([]byte, error)

// All are the ways, by name.
var All = map[string]Reader{
	"read": func(fd int, _ string) ([]byte, error) {
		return pieces(func(p []byte, off int64) (int, error) { return unix.Pread(fd, p, off) })
	},
	"io_uring": byRing, "mmap": byMapping, "sendfile": bySendfile, "splice": bySplice, "copy_file_range": byCopy,
}

const piece = 64 << 10

func pieces(read func(p []byte, off int64) (int, error)) (data []byte, _ error) {
	for buf := make([]byte, piece); ; {
		switch n, err := read(buf, int64(len(data))); {
		case errors.Is(err, unix.EINTR):
		case err != nil || n == 0:
			return data, err
		default:
			data = append(data, buf[:n]...)
		}
	}
}

func byRing(fd int, _ string) ([]byte, error) {
	ring, err := uring.New()
	if err != nil {
		return nil, err
	}
	data, err := pieces(func(p []byte, off int64) (int, error) { return ring.Pread(fd, p, off) })
	return data, errors.Join(err, ring.Close())
}

func byMapping(fd int, _ string) ([]byte, error) {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil || st.Size == 0 {
		return nil, err
	}
	pages, err := unix.Mmap(fd, 0, int(st.Size), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	// The kernel touches the pages, since a fault would be a signal, and would stall a FUSE server in this process.
	data, err := viaFile(func(out int) (int, error) {
		_, err := unix.Write(out, pages)
		return 0, err
	})
	return data, errors.Join(err, unix.Munmap(pages))
}

// viaFile returns what calls of send put in a file in memory, until one sends nothing.
func viaFile(send func(out int) (int, error)) ([]byte, error) {
	out, err := unix.MemfdCreate("copy", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	return drain(os.NewFile(uintptr(out), "copy"), send)
}

func drain(out *os.File, send func(out int) (int, error)) (data []byte, err error) {
	for n := 1; n != 0 && (err == nil || errors.Is(err, unix.EINTR)); {
		n, err = send(int(out.Fd()))
	}
	if err == nil {
		data, err = io.ReadAll(io.NewSectionReader(out, 0, 1<<40))
	}
	return data, errors.Join(err, out.Close())
}

func bySendfile(fd int, _ string) ([]byte, error) {
	var off int64
	return viaFile(func(out int) (int, error) { return unix.Sendfile(out, fd, &off, 1<<30) })
}

func bySplice(fd int, _ string) ([]byte, error) {
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		return nil, err
	}
	data, err := pieces(func(p []byte, off int64) (int, error) {
		if n, err := unix.Splice(fd, &off, pipe[1], nil, len(p)/2, 0); n <= 0 {
			return 0, err
		}
		return unix.Read(pipe[0], p)
	})
	return data, errors.Join(err, unix.Close(pipe[0]), unix.Close(pipe[1]))
}

var copies atomic.Int64

func byCopy(fd int, scratch string) ([]byte, error) {
	path := fmt.Sprint(scratch, "/copy-", os.Getpid(), "-", copies.Add(1))
	out, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	var off int64
	data, err := drain(out, func(out int) (int, error) { return unix.CopyFileRange(fd, &off, out, nil, 1<<30, 0) })
	return data, errors.Join(err, os.Remove(path))
}
