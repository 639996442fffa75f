package store

import (
	"errors"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// Here a cache gives bytes to another, which cannot check them against the source.

// ErrFromPeer is what a fetch returns with a count, to say that those bytes are from another cache, which has
// tied them to the version. They need no confirming, and do not count as the source's.
var ErrFromPeer = errors.New("the bytes are from a peer")

// EvictedMark returns what SetEvictedMark was last given, or "".
func (v *VolumeDir) EvictedMark() (string, error) {
	mark, err := v.folder.Xattr(layout.EvictedXattr)
	return string(mark), err
}

// SetEvictedMark keeps with the volume how far it has followed its cluster's evicts. It need not outlast a power cut.
func (v *VolumeDir) SetEvictedMark(mark string) error {
	v.listing.Lock()
	defer v.listing.Unlock()
	defer v.root.CountGrowth(v.folder)()
	return v.folder.SetXattr(layout.EvictedXattr, []byte(mark))
}

// Has reports whether there may be a blob for key, of any version. It costs one stat at most.
func (v *VolumeDir) Has(key string) bool {
	v.mu.Lock()
	_, open := v.open[key]
	if v.mu.Unlock(); open {
		return true
	}
	_, err := v.folder.StatName(locate(key).path())
	return err == nil
}

// Has reports whether the record lacks nothing of a range.
func (a Access) Has(off, size int64) bool {
	if off < 0 || size > a.Size-off {
		return false
	}
	for end := off + size; off < end; {
		source, next := a.Extent(off, end)
		if off = next; source == Missing {
			return false
		}
	}
	return true
}

// ReadChecked is Read that hashes each granule, so that damage on one disk spreads to no other. It
// fails if the object has been written to since the Access began.
func (a Access) ReadChecked(p []byte, off int64) error {
	if a.blob == nil {
		return ErrMiss
	}
	for len(p) > 0 {
		part := p[:min(int64(len(p)), Granule-off%Granule)]
		if source, _ := a.Extent(off, off+int64(len(part))); source == Zeros {
			clear(part)
		} else if err := a.readGuarded(part, off, func(p []byte, off int64) error {
			_, err := a.blob.readGranule(p, off)
			return err
		}); err != nil {
			return err
		}
		p, off = p[len(part):], off+int64(len(part))
	}
	a.blob.mu.Lock()
	defer a.blob.mu.Unlock()
	if a.blob.edits != a.edits {
		return ErrSuperseded
	}
	return nil
}
