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
func (v *VolumeDir) PinnedBy(key string) (pin string, ok bool) {
	v.pins.mu.Lock()
	defer v.pins.mu.Unlock()
	for len(v.pins.set) > 0 {
		if v.pins.set[key] || key == "" {
			return key, v.pins.set[key]
		}
		key = key[:max(strings.LastIndexByte(key, '/'), 0)]
	}
	return "", false
}

// LoadPins reads the volume's list.
func (v *VolumeDir) LoadPins() error {
	list, err := v.ReadList(layout.PinList, maxPinList)
	v.pins.set = map[string]bool{}
	for entry := range strings.SplitSeq(string(list), "\x00") {
		if key, ok := strings.CutPrefix(entry, "/"); ok {
			v.pins.set[key] = true
		}
	}
	return err
}

// SetPinned pins prefixes, or unpins them and all under them.
func (v *VolumeDir) SetPinned(prefixes []string, pinned bool) error {
	v.pins.changing.Lock()
	defer v.pins.changing.Unlock()
	v.pins.mu.Lock()
	for _, prefix := range prefixes {
		if pinned {
			v.pins.set[prefix] = true
		} else {
			maps.DeleteFunc(v.pins.set, func(key string, _ bool) bool { return Under(key, prefix) })
		}
	}
	list := slices.Sorted(maps.Keys(v.pins.set))
	v.pins.mu.Unlock()
	// In either order, a crash leaves no mark that the list does not account for.
	steps := []func() error{func() error { return v.savePins(list) }, v.markAllPinned}
	if !pinned {
		slices.Reverse(steps)
	}
	if err := steps[0](); err != nil {
		return err
	}
	return steps[1]()
}

func (v *VolumeDir) savePins(keys []string) error {
	var list []byte
	for _, key := range keys {
		list = append(append(append(list, '/'), key...), 0)
	}
	return v.writeList(layout.PinList, list)
}

// markAllPinned makes the marks on the blobs agree with the list.
func (v *VolumeDir) markAllPinned() error {
	if err := v.Commit(); err != nil {
		return err
	}
	err := v.EachKey(func(key string) error {
		at := locate(key)
		info, err := v.folder.StatName(at.path())
		if _, pinned := v.PinnedBy(key); err != nil || pinned == info.Pinned() {
			return ignoreMissing(err)
		}
		file, info, err := openInUse(v.folder, at.path(), unix.O_RDONLY)
		if err != nil {
			return ignoreMissing(err)
		}
		defer file.Close()
		defer v.root.Record(usage.Change{Released: usage.Amount{Bytes: info.Allocated, Files: 1}})
		return v.markPinned(file, key, info)
	})
	return errors.Join(err, v.folder.SyncFilesystem())
}

func (v *VolumeDir) markPinned(file *disk.File, key string, info disk.Info) error {
	if _, pinned := v.PinnedBy(key); pinned != info.Pinned() {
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
