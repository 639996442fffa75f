package mountpoint

import (
	"os"
	"slices"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

var connecting sync.Mutex

func fuseDescriptors() (fds []int) {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		target, _ := os.Readlink("/proc/self/fd/" + entry.Name())
		if fd, err := strconv.Atoi(entry.Name()); err == nil && target == "/dev/fuse" {
			fds = append(fds, fd)
		}
	}
	return fds
}

// Connect runs mount, which makes a FUSE connection through go-fuse, and returns the
// descriptor of that, or -1 if it cannot be told. go-fuse keeps that to itself.
//
// It also makes the descriptor close on exec, which go-fuse leaves undone when it mounts
// as root. A child that held it, such as ssh, would make the mount hang instead of fail
// once we have died.
func Connect(mount func() error) (int, error) {
	connecting.Lock()
	defer connecting.Unlock()
	before := fuseDescriptors()
	if err := mount(); err != nil {
		return -1, err
	}
	var added []int
	for _, fd := range fuseDescriptors() {
		if unix.CloseOnExec(fd); !slices.Contains(before, fd) {
			added = append(added, fd)
		}
	}
	if len(added) != 1 {
		return -1, nil
	}
	return added[0], nil
}
