package store

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A Shelf is the folder of a volume that this process owns. Its methods block
// on the disk unless they say otherwise, so call them through the root's Guard.
type Shelf struct {
	root   *cachedir.Root
	dir    *disk.File
	doomed *Doomed
	pins   pins
	fans   [layout.Fans]sync.Mutex // each guards the names in one fan folder

	committing sync.Mutex // held for the whole of a batch; taken before any other lock
	committed  tasks.Signal
	closing    tasks.Group
	maxWaiting int

	mu      sync.Mutex       // guards the rest
	live    map[string]*Blob // open blobs, so that a key never has two
	queue   []*Blob          // blobs to commit
	waiting int              // len(queue), plus the batch in hand
	timer   *time.Timer      // nil unless a commit is due
	hurried bool             // a commit has been started, and has not yet taken the queue
	closed  bool
}

// NewShelf takes over dir, which holds the fan folders and is locked.
func NewShelf(r *cachedir.Root, dir *disk.File, doomed *Doomed) *Shelf {
	return &Shelf{root: r, dir: dir, doomed: doomed, live: map[string]*Blob{}, maxWaiting: min(DescriptorLimit()/4, 4096)}
}

// DescriptorLimit returns how many files the process may have open.
func DescriptorLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return 1024
	}
	return int(min(max(limit.Cur, 16), 1<<20))
}

// Root returns the root that holds s.
func (s *Shelf) Root() *cachedir.Root { return s.root }

// Dir returns the volume's folder.
func (s *Shelf) Dir() *disk.File { return s.dir }

// LookupIf returns the blob of one version of an object: the one that is open
// or on disk, or else an empty one. A blob of another version is discarded.
//
// wanted is asked when the look-up's turn comes, so that one which was given up
// on cannot discard the blob of the version after it.
func (s *Shelf) LookupIf(key, aux string, size int64, wanted func() bool) (*Blob, error) {
	at, want := placeOf(key), header{size: size, zeroPoint: size, aux: aux}
	s.fans[at.fan].Lock()
	defer s.fans[at.fan].Unlock()
	for {
		if !wanted() {
			return nil, ErrSuperseded
		}
		if err := s.purgeLocked(at); err != nil {
			return nil, s.root.Check(err)
		}
		b, err := s.adopt(key, want)
		if b != nil {
			return b, nil
		}
		if err == nil {
			b, err = s.load(at, want)
		}
		if reason, ok := errors.AsType[unfit](err); ok {
			s.root.Service.Stats.Miss(cachedir.Reason(reason))
			if b, err = s.newBlob(at, want), nil; reason != unfit(cachedir.MissAbsent) {
				s.Doom(key)
				err = s.purgeLocked(at)
			}
		}
		if err != nil {
			return nil, s.root.Check(err)
		}
		if s.enter(b) {
			return b, nil
		}
		b.Release()
		if s.doomed.Overflowed() {
			return nil, s.root.Check(errors.New("too many invalidations could not be carried out"))
		}
	}
}

// adopt returns the open blob of key, if there is one.
func (s *Shelf) adopt(key string, want header) (*Blob, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.live[key]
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

// enter makes b the open blob of its key, unless that was doomed meanwhile.
func (s *Shelf) enter(b *Blob) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.doomed.get(b.place.key) != nil || s.doomed.Overflowed() {
		return false
	}
	s.live[b.place.key] = b
	if s.closed {
		b.kill()
	}
	return true
}

// Doom invalidates key at once, without blocking. Purge then frees the space.
func (s *Shelf) Doom(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.doomLocked(key)
}

func (s *Shelf) doomLocked(key string) {
	b := s.live[key]
	if b != nil {
		b.kill()
		delete(s.live, key)
	}
	s.doomed.Add(key, b)
}

// Discard invalidates b without blocking, and frees its space in the background.
func (b *Blob) Discard() {
	s := b.shelf
	s.mu.Lock()
	defer s.mu.Unlock()
	b.mu.Lock()
	key := b.place.key
	b.mu.Unlock()
	if s.live[key] == b {
		s.doomLocked(key)
		if !s.closed && s.root.Healthy() {
			s.root.Tasks.Go(func() { _ = s.Purge(key, false) }) // it stays listed if this fails
		}
	}
}

// Purge deletes the blob of key if that is doomed. With durable, not even a
// power cut brings it back.
func (s *Shelf) Purge(key string, durable bool) error {
	at := placeOf(key)
	s.fans[at.fan].Lock()
	err := s.purgeLocked(at)
	s.fans[at.fan].Unlock()
	if err == nil && durable {
		err = s.syncFan(at.fan)
	}
	return s.root.Check(err)
}

// PurgeAll deletes the blobs of all doomed keys.
func (s *Shelf) PurgeAll() error {
	for _, key := range s.doomed.list() {
		if err := s.Purge(key, true); err != nil {
			return err
		}
	}
	return nil
}

func (s *Shelf) purgeLocked(at place) error {
	sentence := s.doomed.get(at.key)
	if sentence == nil {
		return nil
	}
	// The lock keeps a culler from deleting, and counting, the same files.
	file, _, err := openInUse(s.dir, at.path(), unix.O_RDONLY)
	if err == nil {
		defer file.Close()
	} else if !errors.Is(err, fs.ErrNotExist) && !isStranger(err) {
		return err
	}
	freed, err := s.remove(at.companion())
	if err == nil {
		var main usage.Amount
		switch main, err = s.remove(at.path()); {
		case err != nil:
		case !s.chargedToOpen(sentence):
			freed = freed.Plus(main)
		case main.Files == 0: // whoever deleted it may have counted that too
			err = s.root.Ledger.Doubt()
		}
	}
	s.recordFreed(freed)
	if err == nil {
		s.doomed.served(at.key, sentence)
	}
	return err
}

// chargedToOpen moves a deleted blob's space to whichever open Blob keeps it
// allocated, and reports whether one does.
func (s *Shelf) chargedToOpen(sentence *sentence) (found bool) {
	for _, b := range sentence.open {
		found = b.shelf == s && b.account.unlinked(s.root) || found
	}
	return found
}

// remove deletes whatever is at path, and returns the space that it had.
func (s *Shelf) remove(path string) (usage.Amount, error) {
	info, err := s.dir.StatName(path)
	switch {
	case err == nil && info.IsDir():
		return usage.Amount{}, s.root.Bury(s.dir, path)
	case err == nil:
		err = s.dir.Unlink(path)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return usage.Amount{}, nil
	} else if err != nil {
		return usage.Amount{}, err
	}
	return usage.Amount{Bytes: info.Allocated, Files: 1}, nil
}

func (s *Shelf) syncFan(fan int) error {
	dir, err := s.dir.OpenDir(layout.FanName(fan))
	if errors.Is(err, fs.ErrNotExist) {
		return s.dir.Sync()
	} else if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// Close commits what is stored, if the root is healthy, and waits for released
// blobs to close. The caller closes Dir afterwards.
func (s *Shelf) Close() error {
	var err error
	if s.root.Healthy() {
		err = errors.Join(s.Commit(), s.PurgeAll())
	}
	s.Abandon()
	<-s.closing.Idle()
	if err != nil {
		return fmt.Errorf("commit: %w", err)
	}
	return nil
}

// Abandon gives up all that is not committed, and commits nothing from now on.
// It does not block.
func (s *Shelf) Abandon() {
	s.mu.Lock()
	s.closed = true
	for _, b := range s.live {
		b.kill()
	}
	s.mu.Unlock()
	s.finish(s.takeQueue(nil))
}
