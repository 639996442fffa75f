package mount

import (
	"context"
	"log/slog"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountpoint"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A server answers the kernel's requests from a vfs.FS.
type server struct {
	fuse.RawFileSystem // answers ENOSYS to what we do not implement

	fs       *vfs.FS
	kernel   *kernel
	log      *slog.Logger
	troubles *source.Troubles
	running  context.Context
	asking   chan struct{} // has an element for each request that waits for the source
	callers  callers

	files handleTable[vfs.Handle]
	dirs  handleTable[vfs.Dir]
	// With openless the kernel sends no opens, and requests share handles.
	openless    bool
	sharedFiles sharedHandles[vfs.Handle]
	sharedDirs  sharedHandles[vfs.Dir]
}

func (s *server) String() string { return mountpoint.Subtype }

func (s *server) Init(server *fuse.Server) { s.kernel.server = server }

func (s *server) Forget(id, count uint64) { s.fs.Forget(id, count) }

// A handleTable numbers open files or folders, from 1.
type handleTable[T vfs.Handle | vfs.Dir] struct {
	mu   sync.RWMutex
	open map[uint64]*T
	last uint64
}

func (t *handleTable[T]) add(h *T) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[uint64]*T{}
	}
	t.last++
	t.open[t.last] = h
	return t.last
}

func (t *handleTable[T]) get(id uint64) *T {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.open[id]
}

func (t *handleTable[T]) remove(id uint64) *T {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.open[id]
	delete(t.open, id)
	return h
}

// drain removes and returns all the handles.
func (t *handleTable[T]) drain() map[uint64]*T {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := t.open
	t.open = nil
	return all
}
