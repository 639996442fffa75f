// Package e2e tests the built program on real mounts.
package e2e

import (
	"os"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

const granule = 256 << 10

func TestMain(m *testing.M) { tk.Main(m) }

// A server is a folder, served through a mount that counts requests.
type server struct {
	*spyfs.FS
	t    *testing.T
	root string
}

func newServer(t *testing.T, opts spyfs.Options) *server {
	t.Helper()
	root := tk.Scratch(t)
	return &server{tk.NewSpy(t, root, opts), t, root}
}

// put gives the server a file of size bytes, and returns its content.
func (s *server) put(name string, size int) string {
	s.t.Helper()
	return put(s.t, s.root+"/"+name, size)
}

// put writes a file that was last changed long ago.
func put(t *testing.T, path string, size int) string {
	t.Helper()
	seed := uint64(size)
	for _, c := range []byte(path[max(len(path)-12, 0):]) {
		seed = seed*131 + uint64(c)
	}
	data := tk.Bytes(seed, size)
	tk.WriteFile(t, path, data)
	old := time.Now().Add(-time.Hour)
	tk.Check(t, os.Chtimes(path, old, old))
	return string(data)
}

// fetches checks that action reads exactly size bytes of file data from the server.
func (s *server) fetches(size int, action func()) {
	s.t.Helper()
	before := s.BytesRead()
	action()
	tk.Equal(s.t, "bytes fetched", s.BytesRead()-before, int64(size))
}

// dropPages empties the kernel's page cache of path.
func dropPages(t *testing.T, path string) {
	t.Helper()
	f, err := os.Open(path)
	tk.Check(t, err)
	defer f.Close()
	tk.Check(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
}

// whileStopped runs action while the mount's process cannot answer anything.
func whileStopped(t *testing.T, m *tk.Mount, action func()) {
	t.Helper()
	stacks := make([]byte, 1<<20)
	for range 3 { // the kernel may drop what it has cached at any time, and then has to ask
		m.Signal(unix.SIGSTOP)
		done := make(chan struct{})
		go func() {
			defer close(done)
			action()
		}()
		finished := tasks.Wait(done, 10*time.Second)
		stacks = stacks[:runtime.Stack(stacks[:cap(stacks)], true)]
		if m.Signal(unix.SIGCONT); finished {
			return
		}
		<-done
	}
	t.Errorf("it waits for the mount's process:\n%s", stacks)
}

func readAt(t *testing.T, f *os.File, off, size int) string {
	t.Helper()
	buf := make([]byte, size)
	n, err := unix.Pread(int(f.Fd()), buf, int64(off))
	if err != nil {
		t.Errorf("read %s: %v", f.Name(), err)
	}
	return string(buf[:max(n, 0)])
}

// mapped returns a file's content by way of a shared mapping. The kernel touches
// the pages, because a fault would stall this process's FUSE servers.
func mapped(t *testing.T, path string, size int) []byte {
	t.Helper()
	f := tk.Open(t, path, os.O_RDONLY)
	defer f.Close()
	pages, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED)
	tk.Check(t, err)
	defer unix.Munmap(pages)
	tk.Check(t, unix.Madvise(pages, unix.MADV_POPULATE_READ))
	return append([]byte{}, pages...)
}
