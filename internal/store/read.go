package store

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
)

// trusted returns the file if a range can be read from it without hashing.
func (b *Blob) trusted(off int64, size int) *disk.File {
	b.mu.Lock()
	defer b.mu.Unlock()
	end := off + int64(size)
	if b.invalid || end > b.header.size {
		return nil
	}
	for i := off >> granuleShift; i < granulesIn(end); i++ {
		if g := b.granules.get(i); g.status == absent || b.mustHash(g) {
			return nil
		}
	}
	return b.file
}

func (b *Blob) mustHash(g granule) bool {
	return g.status == unchecked || g.status == good && b.volume.root.VerifyReads
}

// readResident is read for bytes that are in memory. It never waits for the disk.
func (b *Blob) readResident(p []byte, off int64) bool {
	file := b.trusted(off, len(p))
	return file != nil && file.ReadResident(p, off) && b.stillTrusted(off, len(p)) == nil
}

// stillTrusted follows a read. Another reader may have been first to see the seal broken.
func (b *Blob) stillTrusted(off int64, size int) error {
	if err := b.checkSeal(); err != nil || b.trusted(off, size) != nil {
		return err
	}
	return ErrMiss
}

// read fills p from granules that are stored, or returns an error.
func (b *Blob) read(p []byte, off int64) error {
	if file := b.trusted(off, len(p)); file != nil {
		if err := file.Read(p, off); err != nil {
			return b.readFailed(err)
		}
		if err := b.stillTrusted(off, len(p)); !errors.Is(err, ErrMiss) {
			return b.volume.root.Check(err)
		}
	}
	for len(p) > 0 {
		n, err := b.readGranule(p, off)
		if err != nil {
			return err
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// readGranule reads as much of p as lies in one granule, and checks its hash.
func (b *Blob) readGranule(p []byte, off int64) (int, error) {
	i := off >> granuleShift
	b.mu.Lock()
	g, file, edits, size, dead := b.granules.get(i), b.file, b.edits, b.header.size, b.invalid
	b.mu.Unlock()
	if dead || g.status == absent || off >= size {
		return 0, ErrMiss
	}
	start, end := span(i, size)
	whole := buffer.Get(int(end - start))
	defer whole.Release()
	if err := file.Read(whole.Bytes, start); err != nil {
		return 0, b.readFailed(err)
	}
	matches := g.status == edited || xxhash.Sum64(whole.Bytes) == g.hash
	if !matches || g.status == unchecked {
		b.recordCheck(i, g, edits, matches)
	}
	if !matches {
		return 0, ErrMiss
	}
	return copy(p, whole.Bytes[off-start:]), nil
}

// recordCheck notes the result of hashing granule i, unless it has changed since.
func (b *Blob) recordCheck(i int64, g granule, edits uint64, matches bool) {
	b.mu.Lock()
	// While a write might not show in the seal, a granule is hashed at each read.
	current := b.edits == edits && b.granules.get(i) == g && (!matches || b.seal.showsWrites())
	switch {
	case current && matches:
		b.granules.set(i, granule{g.hash, good})
		b.changes++
	case current:
		b.dropLocked(i)
		b.volume.root.Stats.Miss(cachedir.MissHash)
	}
	b.mu.Unlock()
	if current {
		b.volume.enqueue(b)
	}
}

// A blob of minStreamed bytes gives its pages back behind a reader who keeps a copy, dropStep at a time. That
// halves the memory that the file takes, and the next reads from the disk get pages that are still warm.
const minStreamed, dropStep = 32 << 20, 4 << 20

// splice moves a range into a pipe, if it needs no hashing.
func (b *Blob) splice(pipe int, off int64, size int, streamed bool) error {
	file := b.trusted(off, size)
	if file == nil {
		return ErrMiss
	}
	if edge := (off + int64(size)) &^ (dropStep - 1); streamed && edge > off {
		if file.Advise(0, 0, unix.FADV_SEQUENTIAL); edge >= 2*dropStep { // the step before may still be in a pipe
			file.Advise(edge-2*dropStep, dropStep, unix.FADV_DONTNEED)
		}
	}
	if err := file.Splice(pipe, off, size); err != nil {
		return err // the read that the caller falls back on will tell whose fault it is
	}
	return b.stillTrusted(off, size)
}

// readRaw reads the file as it is, whatever the record says.
func (b *Blob) readRaw(p []byte, off int64) error {
	b.mu.Lock()
	file, dead := b.file, b.invalid
	b.mu.Unlock()
	if file == nil || dead {
		clear(p)
		return nil
	}
	return b.readFailed(file.Read(p, off))
}

func (b *Blob) readFailed(err error) error {
	if err == nil || disk.IsExhausted(err) {
		return err
	}
	if !errors.Is(err, io.ErrUnexpectedEOF) {
		_ = b.volume.root.Check(err)
	}
	b.Discard() // or a bad sector would fail the cache again after each recovery
	return err
}
