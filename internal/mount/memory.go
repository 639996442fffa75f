package mount

import (
	"path/filepath"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"sync"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// The limits that Config.MaxMemory may have.
const (
	DefaultMaxMemory = 512 << 20
	LeastMaxMemory   = 64 << 20
)

const (
	// outsideRuntime is for the program's own pages, which the Go runtime does not count.
	outsideRuntime = 28 << 20
	// Garbage may grow to this much, or to a share of what is in use.
	garbageBytes, garbagePercent = 16 << 20, 20
	// bytesPerNode is about what the kernel's forgetting of one frees.
	bytesPerNode = 200
	restPause    = 100 * time.Millisecond
	// prunedAtOnce is how many nodes go in one notice.
	prunedAtOnce = 1024
)

func liveHeap() int64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}

// holdMemory keeps the process within limit bytes until the mount ends. Only the kernel can let go of
// the files that it knows, and by itself does so only when the whole machine is short of memory.
func (s *server) holdMemory(limit int64) {
	heap := limit - outsideRuntime
	debug.SetMemoryLimit(heap)
	for more := false; ; {
		if !more {
			select {
			case <-s.fs.Grown():
			case <-s.running.Done():
			}
		}
		if tasks.Wait(s.running.Done(), restPause) {
			return
		}
		more = s.fs.Rest()
		live := liveHeap()
		debug.SetGCPercent(int(min(max(garbageBytes*100/max(live, 1), garbagePercent), 200)))
		if live > heap/100*80 {
			if unused := s.fs.Unused(int(live-heap/100*75) / bytesPerNode); len(unused) > 0 {
				s.prune(unused)
				s.log.Debug("asked the kernel to forget files", "count", len(unused))
				runtime.GC() // which measures again
			}
		}
	}
}

// prune asks the kernel to forget nodes that it does not use. Before Linux 6.18, that takes dropping their names.
func (s *server) prune(unused []nametree.Unused) {
	mounts := sync.OnceValue(func() []*mountinfo.Info {
		mounts, _ := mountinfo.GetMounts(mountinfo.PrefixFilter(s.kernel.mountpoint)) // if in doubt, there are none
		return mounts
	})
	for some := range slices.Chunk(unused, prunedAtOnce) {
		ids := make([]uint64, len(some))
		for i, u := range some {
			ids[i] = u.ID
		}
		if s.kernel.server.PruneNotify(ids).Ok() {
			continue
		}
		for _, u := range some {
			// A folder may be a working directory, and what is mounted on a name would go with it.
			if !u.Folder && !slices.ContainsFunc(mounts(), func(m *mountinfo.Info) bool { return filepath.Base(m.Mountpoint) == u.Name }) {
				s.kernel.DropName(u.Dir, u.Name)
			}
		}
	}
}
