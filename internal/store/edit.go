package store

import (
	"errors"
	"math/rand/v2"
	"time"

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
	return b.shelf.root.Check(b.markDirty())
}

func (b *Blob) markDirty() error {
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
		b.change.Lock()
		defer b.change.Unlock()
		return b.shelf.root.Check(b.write(p, off, false))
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
	from, to := b.knowable(off, end, size)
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

// knowable trims from a write the granules at its ends that it covers only in
// part, and whose other bytes are unknown.
func (b *Blob) knowable(off, end, size int64) (from, to int64) {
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
	b.change.Lock()
	defer b.change.Unlock()
	r := b.shelf.root
	err := b.markDirty()
	if err == nil {
		err = b.resize(size)
	}
	b.mu.Lock()
	file := b.file
	b.mu.Unlock()
	return r.Check(errors.Join(err, b.account.wrote(r, file, usage.Amount{}, usage.Amount{})))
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
		for i := range b.granules.all() {
			if i >= granulesIn(size) {
				b.granules.set(i, granule{})
			}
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
		b.lastUse = time.Now()
	}
	b.mu.Unlock()
	if changed {
		b.shelf.enqueue(b)
	}
}

// Rename moves b to key, and discards what was there. After an error, both
// keys must be doomed.
func (b *Blob) Rename(key string) error {
	s, to := b.shelf, placeOf(key)
	b.change.Lock()
	defer b.change.Unlock()
	b.mu.Lock()
	from := b.place
	b.mu.Unlock()
	low, high := min(from.fan, to.fan), max(from.fan, to.fan)
	s.fans[low].Lock()
	defer s.fans[low].Unlock()
	if high != low {
		s.fans[high].Lock()
		defer s.fans[high].Unlock()
	}
	s.Doom(key)
	if err := s.purgeLocked(to); err != nil {
		return s.root.Check(err)
	}
	if !s.rekey(b, to) {
		return ErrSuperseded
	}
	if !b.account.isNamed() {
		return nil
	}
	// Until the next commit the record names the old key, which makes it a miss.
	freed, err := s.remove(from.companion())
	s.recordFreed(freed)
	if err == nil {
		err = s.growing(to, func() error { return s.dir.Rename(from.path(), s.dir, to.path()) })
	}
	s.enqueue(b)
	return s.root.Check(err)
}

func (s *Shelf) rekey(b *Blob, to place) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.doomed.get(to.key) != nil {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.dead {
		return false
	}
	delete(s.live, b.place.key)
	s.live[to.key], b.place = b, to
	b.changes++
	return true
}
