package mountpoint

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// KeepFromChildren makes this process's FUSE connections close on exec, which
// go-fuse leaves undone when it mounts as root. A child that held one, such as
// ssh, would make the mount hang instead of fail once we have died.
func KeepFromChildren() {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		target, _ := os.Readlink("/proc/self/fd/" + entry.Name())
		if fd, err := strconv.Atoi(entry.Name()); err == nil && target == "/dev/fuse" {
			unix.CloseOnExec(fd)
		}
	}
}
