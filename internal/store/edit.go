package store

import (
	"errors"
	"math/rand/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// editPatience is how long a local write waits for culling. A writer waits
// behind it, so it is short.
const editPatience = cachedir.CullPatience / 8

// Dirty reports whether b has local changes that no Update has followed.
func (b *Blob) Dirty() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.header.dirty
}

// MarkDirty makes sure that b is discarded if the process or the machine dies
// before Update.
func (b *Blob) MarkDirty() error {
	b.change.Lock()
	defer b.change.Unlock()
	return b.volume.root.Check(b.markDirty())
}

func (b *Blob) markDirty() error {
	if b.readOnly {
		return cachedir.ErrLowerLayer
	}
	b.mu.Lock()
	b.header.dirty = true
	b.edits++
	b.changes++
	b.edition = rand.Uint64()
	file, was := b.file, b.onDisk
	b.mu.Unlock()
	if was.stub == (stub{}) || was.header.dirty {
		return nil
	}
	was.header.dirty = true
	if err := file.SetXattr(layout.CoherencyXattr, was.header.encode()); err != nil {
		return err
	}
	// Overwritten data must not reach the disk ahead of the mark.
	if err := file.Sync(); err != nil {
		return err
	}
	b.mu.Lock()
	b.onDisk = was
	b.mu.Unlock()
	return nil
}

// Write applies a write that the server has taken. After an error, b no longer
// matches the object and must be discarded.
func (b *Blob) Write(p []byte, off int64) error {
	err := b.withSpace(int64(len(p)), editPatience, func() error { return b.write(p, off, true) })
	if errors.Is(err, cachedir.ErrNoSpace) {
		return b.volume.root.Check(b.changeFile(func() error { return b.write(p, off, false) }))
	}
	return err
}

// write puts p in each granule whose whole content is then known, and forgets
// the other granules that p touches. Without keep, it forgets them all.
func (b *Blob) write(p []byte, off int64, keep bool) error {
	if err := b.markDirty(); err != nil {
		return err
	}
	end := off + int64(len(p))
	var file *disk.File
	if keep {
		var err error
		if file, err = b.writable(); err != nil {
			return err
		}
	}
	b.mu.Lock()
	size := b.header.size
	b.mu.Unlock()
	if end > size {
		if err := b.resize(end); err != nil {
			return err
		}
		size = end
	}
	from, to := b.trimToKnown(off, end, size)
	if keep && from < to {
		if err := file.Write(p[from-off:to-off], from); err != nil {
			return err
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for i := off >> granuleShift; i < granulesIn(end); i++ {
		if start, stop := span(i, size); keep && max(start, from) < min(stop, to) {
			b.granules.set(i, granule{status: edited})
		} else {
			b.dropLocked(i)
		}
	}
	b.edits++
	return nil
}

// trimToKnown trims from a write the granules at its ends that it covers only in
// part, and whose other bytes are unknown.
func (b *Blob) trimToKnown(off, end, size int64) (from, to int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	from, to = off, end
	for _, i := range []int64{off >> granuleShift, (end - 1) >> granuleShift} {
		start, stop := span(i, size)
		state := b.granules.get(i).status
		if off <= start && stop <= end || state == good || state == edited || b.sourceLocked(i) == Zeros {
			continue
		}
		if start <= off {
			from = stop
		}
		if stop >= end {
			to = start
		}
	}
	return from, to
}

// Resize applies a truncation that the server has taken. After an error, b
// must be discarded.
func (b *Blob) Resize(size int64) error {
	return b.volume.root.Check(b.changeFile(func() error {
		err := b.markDirty()
		if err == nil {
			err = b.resize(size)
		}
		return errors.Join(err, b.settle(usage.Amount{}, usage.Amount{}))
	}))
}

func (b *Blob) resize(size int64) error {
	var file *disk.File
	if b.HasFile() {
		var err error
		if file, err = b.writable(); err != nil {
			return err
		}
	}
	b.mu.Lock()
	old := b.header.size
	b.mu.Unlock()
	// Readers go by the header, so the file is never shorter than that says.
	if file != nil && size > old {
		if err := file.Truncate(size); err != nil {
			return err
		}
	}
	b.setSize(size)
	if file != nil && size < old {
		return file.Truncate(size)
	}
	return nil
}

func (b *Blob) setSize(size int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	old := b.header.size
	if size < old {
		b.cuts, b.dataRun = b.cuts+1, byteRange{}
		for i := range b.granules.between(granulesIn(size), granulesIn(old)) {
			b.granules.set(i, granule{})
		}
	}
	if edge := min(old, size); edge%Granule != 0 && old != size { // this granule changes its length
		switch i := edge >> granuleShift; b.granules.get(i).status {
		case good:
			b.granules.set(i, granule{status: edited})
		case unchecked:
			b.dropLocked(i)
		default:
		}
	}
	b.header.size, b.header.zeroPoint = size, min(b.header.zeroPoint, size)
	b.edits++
}

// Update gives b the aux data of the version that it now holds, and has it
// committed. It does not block.
func (b *Blob) Update(aux string) {
	b.mu.Lock()
	changed := b.header.dirty || b.header.aux != aux
	if changed {
		b.header.dirty, b.header.aux = false, aux
		b.changes++
		b.touchLocked()
	}
	b.mu.Unlock()
	if changed {
		b.volume.enqueue(b)
	}
}

// Rename moves b to key, and discards what was there. After an error, both
// keys must be invalidated.
func (b *Blob) Rename(key string) error {
	v, to := b.volume, locate(key)
	if b.readOnly {
		return cachedir.ErrLowerLayer
	}
	b.change.Lock()
	defer b.change.Unlock()
	b.mu.Lock()
	from := b.location
	b.mu.Unlock()
	low, high := min(from.fan, to.fan), max(from.fan, to.fan)
	v.fans[low].Lock()
	defer v.fans[low].Unlock()
	if high != low {
		v.fans[high].Lock()
		defer v.fans[high].Unlock()
	}
	v.Invalidate(key)
	if err := v.deleteLocked(to); err != nil {
		return v.root.Check(err)
	}
	if !v.rekey(b, to) {
		return ErrSuperseded
	}
	if v.enqueue(b); !b.account.isNamed() {
		return nil
	}
	// Until the next commit the record names the old key, which makes it a miss.
	freed, err := v.remove(from.companion())
	v.recordFreed(freed)
	if err == nil {
		err = v.countGrowth(to, func() error { return v.folder.Rename(from.path(), v.folder, to.path()) })
	}
	return v.root.Check(err)
}

func (v *VolumeDir) rekey(b *Blob, to location) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.deletes.get(to.key) != nil {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.invalid {
		return false
	}
	delete(v.open, b.location.key)
	v.open[to.key], b.location, b.onDisk.companion = b, to, companion{}
	b.changes++
	return true
}
