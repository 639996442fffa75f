package store

import (
	"cmp"
	"errors"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// trimAlign is the largest folio of the page cache. A hole that begins within one is zeroed in
// place, where a pipe that the range was spliced into would see that.
const trimAlign = 2 << 20 / Granule

// dropTailLocked forgets the last granules, to the amount of at least bytes, and returns the range to free.
func (b *Blob) dropTailLocked(bytes int64) byteRange {
	first, end := int64(0), granulesIn(b.header.size)
	keep := b.granules.stored() - granulesIn(bytes)
	for i := range b.granules.all() {
		if first = i; keep <= 0 {
			break
		}
		keep--
	}
	first -= first % trimAlign
	for i := range b.granules.between(first, end) {
		b.dropLocked(i)
	}
	return byteRange{first * Granule, max(end, first+1) * Granule}
}

// ErrNotTrimmed means that a blob can only be removed whole.
var ErrNotTrimmed = errors.New("no part of it can be kept")

// Trim frees about so many bytes at the end of the blob name in dir, and returns how many
// it has. It is for a process that need not own the volume, and has the only lock on the blob, through locked.
func Trim(r *cachedir.Root, dir, locked *disk.File, name string, info disk.Info, bytes int64) (freed int64, _ error) {
	// A program that has mapped it in passthrough would read zeros. That one can only be unlinked.
	if alone, _ := locked.IsAlone(); !alone || r.IsOverlay() {
		return 0, ErrNotTrimmed
	}
	file, err := dir.Open(name, unix.O_RDWR)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	if now, err := file.Stat(); err != nil || !now.SameFile(info) {
		return 0, cmp.Or(err, fs.ErrNotExist)
	}
	err = trim(r, dir, file, layout.CompanionName(name), info, bytes)
	if _, damaged := errors.AsType[missError](err); damaged || errors.Is(err, errCompanionLost) || disk.IsFull(err) || errors.Is(err, unix.EOPNOTSUPP) {
		err = ErrNotTrimmed
	}
	after, statErr := file.Stat()
	if statErr == nil {
		freed = info.Allocated - after.Allocated
		r.Record(usage.Change{Named: usage.Amount{Bytes: -freed}})
	}
	return freed, cmp.Or(err, statErr)
}

// trim needs no order among its steps: a record that lists a hole has a broken seal.
func trim(r *cachedir.Root, dir, file *disk.File, companionName string, info disk.Info, bytes int64) error {
	h, err := readHeader(file, info)
	if err != nil {
		return err
	}
	rec, was, err := readRecord(file, h, dir, companionName)
	if err != nil {
		return err
	}
	b := &Blob{header: h, granules: rec.granules}
	cut := b.dropTailLocked(bytes)
	if b.granules.stored() == 0 {
		return ErrNotTrimmed
	}
	if err := errors.Join(file.Punch(cut.start, cut.end-cut.start), file.SetTimes(time.Time{}, time.Now().Add(-sealAge))); err != nil {
		return err
	}
	now, err := file.Stat()
	if err != nil {
		return err
	}
	var sealed seal
	if rec.seal == sealOf(info) {
		sealed = sealOf(now)
	}
	var xattr []byte
	if was.stub.where == recordInline {
		xattr = append(was.stub.encode(), finishRecord(draftRecord(rec.key, &b.granules), sealed, b.header, was.stub.edition)...)
	} else {
		c, err := appendCompanion(r, dir, companionName, file, was, draftChanges(&b.granules))
		if err != nil {
			return err
		}
		c.seal, c.held = sealed, b.granules.held(b.header)
		xattr = c.encode(b.header, was.stub.edition)
	}
	return errors.Join(file.SetXattr(layout.CoherencyXattr, b.header.encode()), file.SetXattr(layout.RecordXattr, xattr))
}
