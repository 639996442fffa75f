package store

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

const maxPinList = 64 << 20

// pins are the keys that are exempt from culling, each with all the keys that
// continue it after a slash. "" stands for the whole volume.
type pins struct {
	changing sync.Mutex // held across a change of the list; taken before any other lock

	mu  sync.Mutex
	set map[string]bool
}

// Under reports whether key is prefix, or continues it after a slash.
func Under(key, prefix string) bool {
	return prefix == "" || key == prefix || strings.HasPrefix(key, prefix+"/")
}

// PinnedBy returns the pin that covers key, if any does.
func (s *Shelf) PinnedBy(key string) (pin string, ok bool) {
	s.pins.mu.Lock()
	defer s.pins.mu.Unlock()
	for len(s.pins.set) > 0 {
		if s.pins.set[key] || key == "" {
			return key, s.pins.set[key]
		}
		key = key[:max(strings.LastIndexByte(key, '/'), 0)]
	}
	return "", false
}

// LoadPins reads the volume's list.
func (s *Shelf) LoadPins() error {
	list, err := s.ReadList(layout.PinList, maxPinList)
	s.pins.set = map[string]bool{}
	for entry := range strings.SplitSeq(string(list), "\x00") {
		if key, ok := strings.CutPrefix(entry, "/"); ok {
			s.pins.set[key] = true
		}
	}
	return err
}

// SetPinned pins prefixes, or unpins them and all under them.
func (s *Shelf) SetPinned(prefixes []string, pinned bool) error {
	s.pins.changing.Lock()
	defer s.pins.changing.Unlock()
	s.pins.mu.Lock()
	for _, prefix := range prefixes {
		if pinned {
			s.pins.set[prefix] = true
		} else {
			maps.DeleteFunc(s.pins.set, func(key string, _ bool) bool { return Under(key, prefix) })
		}
	}
	list := slices.Sorted(maps.Keys(s.pins.set))
	s.pins.mu.Unlock()
	// In either order, a crash leaves no mark that the list does not account for.
	steps := []func() error{func() error { return s.savePins(list) }, s.markAll}
	if !pinned {
		slices.Reverse(steps)
	}
	if err := steps[0](); err != nil {
		return err
	}
	return steps[1]()
}

func (s *Shelf) savePins(keys []string) error {
	var list []byte
	for _, key := range keys {
		list = append(append(append(list, '/'), key...), 0)
	}
	return s.writeList(layout.PinList, list)
}

// markAll makes the marks on the blobs agree with the list.
func (s *Shelf) markAll() error {
	if err := s.Commit(); err != nil {
		return err
	}
	err := s.EachKey(func(key string) error {
		at := placeOf(key)
		info, err := s.dir.StatName(at.path())
		if _, pinned := s.PinnedBy(key); err != nil || pinned == info.Pinned() {
			return ignoreMissing(err)
		}
		file, info, err := openInUse(s.dir, at.path(), unix.O_RDONLY)
		if err != nil {
			return ignoreMissing(err)
		}
		defer file.Close()
		defer s.root.Record(usage.Change{Released: usage.Amount{Bytes: info.Allocated, Files: 1}})
		return s.mark(file, key, info)
	})
	return errors.Join(err, s.dir.SyncFilesystem())
}

func (s *Shelf) mark(file *disk.File, key string, info disk.Info) error {
	if _, pinned := s.PinnedBy(key); pinned != info.Pinned() {
		return file.SetPinned(pinned)
	}
	return nil
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
