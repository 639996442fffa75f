package store

import (
	"bytes"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
)

// The file's holes say where a partly stored blob has data, as in CacheFiles. But SEEK_DATA
// can overstate, so a range counts as cached only if the record lists it too. And some
// filesystems store zeros as holes, so a recorded granule that touches a hole is not
// dropped, but checked against its hash before use. One that is all hole, and has the hash of zeros, needs no check.

// longRun is the length from which a run of data is remembered between reads. On some
// filesystems SEEK_HOLE walks each page of the run, which would make reading it quadratic.
const longRun = 8 << 20

// A byteRange is empty if it is the zero value.
type byteRange struct{ start, end int64 }

// Plan returns where the bytes from off on are, and where before limit that ends. Unlike
// Extent it asks the file, unless that is complete.
func (a Access) Plan(off, limit int64) (Source, int64) {
	source, end := a.Extent(off, limit)
	if source != Cached || a.blob.knownToHold(off, end) {
		return source, end
	}
	var found byteRange // of the work, which may outlast us
	err := a.blob.volume.root.GuardRead(func() (err error) {
		found, err = a.blob.seekData(off, end)
		return a.blob.volume.root.Check(err)
	}, nil)
	if err != nil {
		return Cached, end // the read will fail too, or get by on the record
	}
	return Cached, found.end
}

// knownToHold reports whether the file is sure to have data in all of a range.
func (b *Blob) knownToHold(off, end int64) bool {
	if b.complete() {
		return true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.dataRun.start <= off && end <= b.dataRun.end
}

// seekData returns the first part of a recorded range that is all data, or else the first
// granule, which it then has checked.
func (b *Blob) seekData(off, end int64) (byteRange, error) {
	b.mu.Lock()
	file, size, cuts := b.file, b.header.size, b.cuts
	b.mu.Unlock()
	hole, data, err := file.NextHole(off, size)
	if err != nil {
		return byteRange{}, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.cuts != cuts || end > size { // it has been truncated, which the read will find
		return byteRange{off, end}, nil
	}
	if hole-off >= longRun {
		b.dataRun = byteRange{off, hole}
	}
	if hole >= end {
		return byteRange{off, end}, nil
	}
	i := hole >> granuleShift
	start, stop := span(i, size)
	if start > off {
		return byteRange{off, start}, nil
	}
	// A granule that was written locally has no hash yet, and its holes are zeros.
	if g := b.granules.get(i); g.status == good && (g.hash != zerosHash() || hole > start || data < stop) {
		b.granules.put(i, granule{g.hash, unchecked})
	}
	return byteRange{off, min(stop, end)}, nil
}

// distrustHoles has each recorded granule that touches a hole checked before use. It
// runs as a blob is loaded, since reads of a complete one do not ask the file.
func (b *Blob) distrustHoles() error {
	if b.granules.count[good] == 0 {
		return nil
	}
	var holeStart, holeEnd int64
	for i, g := range b.granules.all() {
		start, end := span(i, b.header.size)
		if holeEnd <= start {
			var err error
			if holeStart, holeEnd, err = b.file.NextHole(start, b.header.size); err != nil {
				return err
			}
		}
		if holeStart < end && (g.hash != zerosHash() || holeStart > start || holeEnd < end) {
			b.granules.put(i, granule{g.hash, unchecked})
		}
	}
	return nil
}

var (
	zeros     [Granule]byte
	zerosHash = sync.OnceValue(func() uint64 { return xxhash.Sum64(zeros[:]) })
)

// isZeros reports whether p is a whole granule of zeros.
func isZeros(p []byte) bool { return bytes.Equal(p, zeros[:]) }

// makeHole sees to it that a range is a hole. A granule that was dropped has left its bytes.
func makeHole(file *disk.File, off, size int64) error {
	if start, end, err := file.NextHole(off, off+size); err != nil || start == off && end >= off+size {
		return err
	}
	return file.Punch(off, size)
}
