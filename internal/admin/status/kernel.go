package status

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/devctl"
)

// A KernelCache is a cache of the kernel's FS-Cache, for mounts with -o fsc.
type KernelCache struct {
	Tag     string `json:"tag"`
	State   string `json:"state"`
	Volumes int64  `json:"volumes"`
	Objects int64  `json:"objects"` // in use now
	// The rest is zero unless we may look at its daemon, and it is the only cache.
	Dir        string `json:"dir"`
	DaemonPID  int    `json:"daemon_pid"`
	TotalBytes int64  `json:"total_bytes"` // of its filesystem
	FreeBytes  int64  `json:"free_bytes"`
}

var kernelStates = map[string]string{"P": "preparing", "A": "active", "E": "io-error", "W": "withdrawn"}

// kernelCaches returns the caches that are bound. Kernels before 5.17 list none.
func kernelCaches(proc string) (caches []KernelCache) {
	table, err := os.ReadFile(proc + "/fs/netfs/caches")
	if err != nil {
		table, _ = os.ReadFile(proc + "/fs/fscache/caches")
	}
	for line := range strings.Lines(string(table)) {
		const volumes, objects, state, name = 2, 3, 5, 6
		if columns := strings.Fields(line); len(columns) > name && kernelStates[columns[state]] != "" {
			k := KernelCache{Tag: strings.Join(columns[name:], " "), State: kernelStates[columns[state]]}
			k.Volumes, _ = strconv.ParseInt(columns[volumes], 10, 64)
			k.Objects, _ = strconv.ParseInt(columns[objects], 10, 64)
			caches = append(caches, k)
		}
	}
	if len(caches) == 1 {
		caches[0].findDaemon(proc)
	}
	return caches
}

// findDaemon looks for the process that has the device open. Ours and the stock one have the graveyard open too.
func (k *KernelCache) findDaemon(proc string) {
	processes, _ := filepath.Glob(proc + "/[0-9]*")
	for _, process := range processes {
		descriptors, _ := filepath.Glob(process + "/fd/*")
		bound, dir := false, ""
		for _, descriptor := range descriptors {
			switch target, _ := os.Readlink(descriptor); {
			case target == devctl.DevicePath:
				bound = true
			case filepath.Base(target) == "graveyard":
				dir = filepath.Dir(target)
			}
		}
		if bound {
			k.Dir = dir
			k.DaemonPID, _ = strconv.Atoi(filepath.Base(process))
			var st unix.Statfs_t
			if unix.Statfs(dir, &st) == nil {
				k.TotalBytes, k.FreeBytes = int64(st.Blocks)*st.Frsize, int64(st.Bavail)*st.Frsize
			}
			return
		}
	}
}
