package mount

import (
	"crypto/rand"
	"errors"
	"strconv"
	"strings"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
)

// No notice can set a file's size in the kernel, and no request shows it. So we stat
// the file through our own mount: the look-up gives the kernel the attributes, and the
// result is the size that it has taken. The file may have no name, so for that moment it
// gets one in the top folder, which only this process knows.

// A measurer makes those names.
type measurer struct {
	mountpoint, prefix string
	threads            isolatedThreads

	mu    sync.Mutex
	nodes map[uint64]int // how many measurements of each are under way
}

func newMeasurer(mountpoint string, quit <-chan struct{}) *measurer {
	return &measurer{mountpoint: mountpoint, prefix: ".size-" + rand.Text() + "-", threads: startIsolatedThreads(quit), nodes: map[uint64]int{}}
}

func (m *measurer) count(node uint64, by int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.nodes[node] += by; m.nodes[node] == 0 {
		delete(m.nodes, node)
	}
}

var errMoved = errors.New("the mount is no longer at its mountpoint")

// Measure implements vfs.Kernel.
func (m *measurer) Measure(node uint64) (int64, error) {
	path := m.mountpoint + "/" + m.prefix + strconv.FormatUint(node, 10)
	stat := func(st *unix.Statx_t) error {
		return m.threads.run(func() error {
			return unix.Statx(unix.AT_FDCWD, path, unix.AT_SYMLINK_NOFOLLOW|unix.AT_STATX_DONT_SYNC, unix.STATX_SIZE, st)
		})
	}
	var st, ignored unix.Statx_t
	m.count(node, 1)
	err := stat(&st)
	m.count(node, -1)
	_ = stat(&ignored) // it fails, and so takes the name from the kernel
	if errors.Is(err, unix.ENOENT) {
		err = errMoved
	}
	return int64(st.Size), err
}

// lookUpTemporary answers the look-up of such a name, and reports false for any other.
func (s *server) lookUpTemporary(dir uint64, name string, out *fuse.EntryOut) (fuse.Status, bool) {
	m := s.kernel.measurer
	number, temporary := strings.CutPrefix(name, m.prefix)
	if !temporary || dir != nametree.RootID {
		return 0, false
	}
	node, _ := strconv.ParseUint(number, 10, 64)
	m.mu.Lock()
	defer m.mu.Unlock()
	n := s.fs.Node(node)
	if n == nil || m.nodes[node] == 0 {
		return fuse.EINVAL, true // not ENOENT, which would leave a name behind
	}
	putEntry(out, n.TemporaryEntry())
	return fuse.OK, true
}
