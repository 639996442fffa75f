package mount

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/blob"
	"github.com/cachefilesd-go/cachefilesd-go/internal/root"
)

// passthrough is whether the kernel may read complete blobs by itself.
type passthrough struct {
	off           string       // the reason, or "" if it is on; fixed once the mount serves
	opens, bytes  atomic.Int64 // for status
	pinned        atomic.Int64
	warned, stuck sync.Once
}

// A backing is the blob that a face is open on. file.mu guards it.
type backing struct {
	id     int32
	pin    blob.Pin
	size   int64
	failed bool   // the last catchUp did
	pages  uint32 // the file's count of changes that the blob shows

	catching sync.Mutex // held across a catchUp; taken before any other lock
}

// maxPinned bounds the files in passthrough, since each has to be watched.
const maxPinned = 1024

// probePassthrough returns why passthrough cannot work, or "".
func (fs *filesystem) probePassthrough(r *root.Root) string {
	switch {
	case fs.openless:
		return "opens never reach a read-only mount that trusts its metadata; --passthrough overrides"
	case fs.policy.DirectIO:
		return "--cache none bypasses it"
	case fs.server.KernelSettings().Flags64()&fuse.CAP_PASSTHROUGH == 0:
		return "it needs Linux 6.9"
	case r == nil:
		return "" // the first open will tell
	case r.VerifyReads:
		return "--verify-reads must see each read"
	}
	file, err := r.Top.Temp(".")
	if err != nil {
		return ""
	}
	defer file.Close()
	id, err := fs.register(file.Control)
	switch {
	case errors.Is(err, unix.EPERM):
		return "it needs root"
	case err != nil:
		return "the kernel refuses the cache's filesystem: " + err.Error()
	}
	_ = fs.server.UnregisterBackingFd(id) // fails only once the mount is gone
	return ""
}

func (fs *filesystem) register(control func(func(fd int) error) error) (id int32, err error) {
	err = control(func(fd int) error {
		var errno unix.Errno
		if id, errno = fs.server.RegisterBackingFd(&fuse.BackingMap{Fd: int32(fd)}); errno != 0 {
			return errno
		}
		return nil
	})
	return id, err
}

// passThrough reports whether a new handle on fc is in passthrough, and gives
// fc its backing if so. The first handle decides for all that overlap it.
func (fs *filesystem) passThrough(ctx context.Context, op *opening) bool {
	fc, f := op.face, op.face.file
	if fc.handles > 0 || fs.passthrough.off != "" || op.writes() {
		return fc.backing != nil
	}
	if f.racy || len(f.open.writers) > 0 || fs.passthrough.pinned.Load() >= maxPinned ||
		fs.timeoutsOf(f).Attr < 2*minWatch || fs.retries.awaited(fc) {
		return false
	}
	access, err := f.open.content.Access(ctx)
	if err != nil {
		return false
	}
	defer access.End()
	pin, ok := access.Pin()
	if !ok {
		return false
	}
	id, err := fs.register(pin.Control)
	if err != nil {
		pin.Release()
		fs.passthrough.warned.Do(func() { fs.log.Warn("passthrough failed; such reads are spliced instead", "cause", err) })
		return false
	}
	fc.backing = &backing{id: id, pin: pin, size: access.Size, pages: f.pages}
	fs.passthrough.pinned.Add(1)
	return true
}

func (fs *filesystem) endPassthrough(fc *face) {
	if b := fc.backing; b != nil {
		_ = fs.server.UnregisterBackingFd(b.id) // fails only once the mount is gone
		b.pin.Release()
		fc.backing = nil
		fs.passthrough.pinned.Add(-1)
	}
}

// unpin sees to it that the next look-up of f gives a face that a writer can open.
func (fs *filesystem) unpin(f *file) {
	for _, fc := range fs.tree.facesOf(f) {
		if fc.backing != nil {
			fs.tree.retire(fc)
		}
	}
}
