package store

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

const maxPinList = 64 << 20

// Pins are the keys that are exempt from culling, each with all the keys that continue it
// after a slash, and with the [FolderKey]s above it. "" stands for the whole volume.
//
// The volume's list alone says what is pinned, so that a pin costs the same however many blobs it covers.
type Pins struct {
	keys  map[string]bool
	above map[string]string // one of the keys under each folder
}

func newPins(keys []string) Pins {
	p := Pins{keys: map[string]bool{}, above: map[string]string{}}
	for _, key := range keys {
		p.keys[key] = true
		for folder := key; folder != "" && p.above[FolderOf(folder)] == ""; folder = FolderOf(folder) {
			p.above[FolderOf(folder)] = key
		}
	}
	return p
}

// FolderOf returns the path of the folder that key is in, which is "" for the top.
func FolderOf(key string) string { return key[:max(strings.LastIndexByte(key, '/'), 0)] }

// Keys returns them in order.
func (p Pins) Keys() []string { return slices.Sorted(maps.Keys(p.keys)) }

const folderMark = "/\x00"

// FolderKey returns the key of an object that describes a folder. No file has such a path.
func FolderKey(folder, name string) string { return folder + folderMark + name }

// IsFolderKey reports whether key is from [FolderKey].
func IsFolderKey(key string) bool { return strings.Contains(key, folderMark) }

// Under reports whether key is prefix, or continues it after a slash.
func Under(key, prefix string) bool {
	return prefix == "" || key == prefix || strings.HasPrefix(key, prefix+"/")
}

// ReadPins returns the pins of the volume whose folder is at path in dir.
func ReadPins(dir *disk.File, path string) (Pins, error) {
	list, err := readList(dir, path+"/"+layout.PinList, maxPinList)
	var keys []string
	for entry := range strings.SplitSeq(string(list), "\x00") {
		if key, ok := strings.CutPrefix(entry, "/"); ok {
			keys = append(keys, key)
		}
	}
	return newPins(keys), err
}

// Covering returns the pin that covers key, if any does.
func (p Pins) Covering(key string) (pin string, ok bool) {
	if folder, _, ok := strings.Cut(key, folderMark); ok && p.above[folder] != "" {
		return p.above[folder], true
	}
	for ; len(p.keys) > 0; key = FolderOf(key) {
		if p.keys[key] || key == "" {
			return key, p.keys[key]
		}
	}
	return "", false
}

// CoverBlob reports whether the file name in the fan folder dir is a blob that is pinned.
func (p Pins) CoverBlob(dir *disk.File, name string) bool {
	if len(p.keys) == 0 {
		return false
	}
	key, isBlob := keyOf(dir, name)
	_, pinned := p.Covering(key)
	return isBlob && pinned
}

// PinnedBy returns the pin that covers key, if any does. It does not block.
func (v *VolumeDir) PinnedBy(key string) (pin string, ok bool) { return v.pins.Load().Covering(key) }

// LoadPins reads the volume's list. It comes before any other method.
func (v *VolumeDir) LoadPins() error {
	pins, err := ReadPins(v.folder, ".")
	v.pins.Store(&pins)
	return err
}

// A PinnedAboveError means that a prefix cannot be unpinned by itself.
type PinnedAboveError struct{ prefix, pin string }

func (e PinnedAboveError) Error() string {
	if e.pin == "" {
		return fmt.Sprintf("%q is pinned along with the whole volume; unpin that", e.prefix)
	}
	return fmt.Sprintf("%q is pinned along with %q; unpin that", e.prefix, e.pin)
}

// Pin pins prefixes.
func (v *VolumeDir) Pin(prefixes []string) error {
	v.listing.Lock()
	defer v.listing.Unlock()
	return v.savePins(newPins(append(v.pins.Load().Keys(), prefixes...)))
}

// Unpin ends the pins at and under prefixes. It does nothing if one of them would stay pinned.
func (v *VolumeDir) Unpin(prefixes []string) error {
	v.listing.Lock()
	defer v.listing.Unlock()
	ending := newPins(prefixes)
	pins := newPins(slices.DeleteFunc(v.pins.Load().Keys(), func(pin string) bool { _, ends := ending.Covering(pin); return ends }))
	for _, prefix := range prefixes {
		if pin, pinned := pins.Covering(prefix); pinned {
			return PinnedAboveError{prefix, pin}
		}
	}
	defer v.root.Wake()
	return errors.Join(v.savePins(pins), v.root.Ledger.SetNothingToCull(false))
}

func (v *VolumeDir) savePins(pins Pins) error {
	var list []byte
	for _, key := range pins.Keys() {
		list = append(append(append(list, '/'), key...), 0)
	}
	err := v.syncFolder() // or a power cut could take the list along with the folder
	if err == nil {
		err = v.writeList(layout.PinList, list)
	}
	if err == nil {
		v.pins.Store(&pins)
	}
	return err
}
