package store

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A VolumeDir is the folder of a volume that this process owns. Its methods block
// on the disk unless they say otherwise, so call them through the root's Guard.
type VolumeDir struct {
	root    *cachedir.Root
	folder  *disk.File
	deletes *PendingDeletes
	pins    atomic.Pointer[Pins]
	listing sync.Mutex              // held across a change of a list or of the mark, since they share a spare name and a count; taken before any other lock
	fans    [layout.Fans]sync.Mutex // each guards the names in one fan folder

	committing sync.Mutex // held for the whole of a batch; taken before any lock but listing
	durable    bool       // guarded by committing; the folder and its fans have been synced
	committed  tasks.Signal
	closing    tasks.Group
	maxWaiting int
	uses       atomic.Uint64 // counts those of its blobs

	mu      sync.Mutex       // guards the rest
	open    map[string]*Blob // open blobs, so that a key never has two
	queue   []*Blob          // blobs to commit
	waiting int              // len(queue), plus the batch in hand
	timer   *time.Timer      // nil unless a commit is due
	early   bool             // a commit has been started ahead of its time, and has not yet taken the queue
	closed  bool
	large   largeBlobs
}

// NewVolumeDir takes over dir, which holds the fan folders and is locked.
func NewVolumeDir(r *cachedir.Root, dir *disk.File, deletes *PendingDeletes) *VolumeDir {
	return &VolumeDir{root: r, folder: dir, deletes: deletes, open: map[string]*Blob{}, maxWaiting: min(DescriptorLimit()/4, 4096)}
}

// DescriptorLimit returns how many files the process may have open.
func DescriptorLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return 1024
	}
	return int(min(max(limit.Cur, 16), 1<<20))
}

// Root returns the root that holds v.
func (v *VolumeDir) Root() *cachedir.Root { return v.root }

// Folder returns the volume's folder.
func (v *VolumeDir) Folder() *disk.File { return v.folder }

// LookupIf returns the blob of one version of an object: the one that is open
// or on disk, or else an empty one. A blob of another version is discarded.
//
// wanted is asked when the look-up's turn comes, so that one which was given up
// on cannot discard the blob of the version after it.
func (v *VolumeDir) LookupIf(key, aux string, size int64, wanted func() bool) (*Blob, error) {
	at, want := locate(key), header{size: size, zeroPoint: size, aux: aux}
	v.fans[at.fan].Lock()
	defer v.fans[at.fan].Unlock()
	for {
		if !wanted() {
			return nil, ErrSuperseded
		}
		if err := v.deleteLocked(at); err != nil {
			return nil, v.root.Check(err)
		}
		b, err := v.findOpen(key, want)
		if b != nil {
			return b, nil
		}
		if err == nil {
			b, err = v.load(at, want)
		}
		if reason, ok := errors.AsType[missError](err); ok {
			v.root.Stats.Miss(cachedir.Reason(reason))
			if b, err = v.newBlob(at, want), nil; reason != missError(cachedir.MissAbsent) {
				v.Invalidate(key)
				err = v.deleteLocked(at)
			}
		}
		if err != nil {
			return nil, v.root.Check(err)
		}
		if v.addOpen(b) {
			return b, nil
		}
		b.Release()
	}
}

// findOpen returns the open blob of key, if there is one.
func (v *VolumeDir) findOpen(key string, want header) (*Blob, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	b := v.open[key]
	if b == nil {
		return nil, nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.header.matches(want); err != nil {
		return nil, err
	}
	b.refs++
	return b, nil
}

// addOpen makes b the open blob of its key, unless that was invalidated meanwhile.
func (v *VolumeDir) addOpen(b *Blob) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.deletes.get(b.location.key) != nil {
		return false
	}
	v.open[b.location.key] = b
	if v.closed {
		b.invalidate()
	}
	v.noteIfLargeLocked(b)
	return true
}

func (v *VolumeDir) syncFan(fan int) error {
	dir, err := v.folder.OpenDir(layout.FanName(fan))
	if errors.Is(err, fs.ErrNotExist) {
		return v.folder.Sync()
	} else if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// Close commits what is stored, if the root is healthy, and waits for released
// blobs to close. The caller closes Dir afterwards.
func (v *VolumeDir) Close() error {
	var err error
	if v.root.Healthy() {
		err = errors.Join(v.Commit(), v.DeleteAll(), v.syncFolder())
	}
	v.Abandon()
	<-v.closing.Idle()
	if err != nil {
		return fmt.Errorf("commit: %w", err)
	}
	return nil
}

// Abandon gives up all that is not committed, and commits nothing from now on.
// It does not block.
func (v *VolumeDir) Abandon() {
	v.mu.Lock()
	if v.closed = true; v.large.timer != nil {
		v.large.timer.Stop()
	}
	for _, b := range v.open {
		b.invalidate()
	}
	v.mu.Unlock()
	v.finish(v.takeQueue(nil))
}
