package store

import (
	"errors"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// withSpace runs write under b.change, with room reserved for size more bytes.
func (b *Blob) withSpace(size int64, patience time.Duration, write func() error) error {
	r := b.volume.root
	if b.readOnly {
		b.mu.Lock()
		mostlyMissing := b.granules.stored()*Granule < b.header.size/2
		if b.mu.Unlock(); mostlyMissing { // a new blob, which can grow, is worth more
			b.Discard()
		}
		return cachedir.ErrLowerLayer
	}
	forCommit := b.account.commitCost(r, size)
	// A block may be begun at either end, and one more go to the extent tree.
	want := forCommit.Plus(usage.Amount{Bytes: size + 3*r.BlockSize()})
	if !b.HasFile() {
		if err := b.volume.awaitQueueRoom(patience); err != nil {
			return err
		}
		want.Files = 1
	}
	defer r.WarnIfUnculled() // by the first store, a client that means to have a keeper has one
	b.addStoring(size)
	defer b.addStoring(-size)
	if err := r.ReserveIf(want, patience, b.mayDisplace); err != nil {
		return r.Check(err)
	}
	var settled error
	err := b.changeFile(func() error {
		defer func() { settled = b.settle(want, forCommit) }()
		return write()
	})
	if !errors.Is(err, ErrSuperseded) {
		_ = r.Check(err)
	}
	return errors.Join(err, r.Check(settled))
}

// settle tells the ledger what the file occupies after a change; see account.wrote. The caller holds b.change.
func (b *Blob) settle(reserved, forCommit usage.Amount) error {
	b.mu.Lock()
	file := b.file
	b.mu.Unlock()
	return b.account.wrote(b.volume.root, file, reserved, forCommit)
}

// writable returns the file, ready to be changed. The caller is in changeFile.
func (b *Blob) writable() (*disk.File, error) {
	if err := b.breakSeal(); err != nil {
		return nil, err
	}
	b.mu.Lock()
	file, at, size := b.file, b.location, b.header.size
	b.mu.Unlock()
	if file != nil {
		return file, nil
	}
	file, err := b.volume.temp(at)
	if err != nil {
		return nil, err
	}
	if err = file.Share(); err == nil {
		err = file.Truncate(size)
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	b.mu.Lock()
	b.file = file
	b.mu.Unlock()
	return file, nil
}

// store adds fetched granules, unless b was edited since edits was read. With hole, they are zeros, and take no space.
func (b *Blob) store(p []byte, off int64, edits uint64, hole bool) error {
	hashes := make([]uint64, granulesIn(int64(len(p))))
	for i := range hashes {
		start, end := span(int64(i), int64(len(p)))
		hashes[i] = xxhash.Sum64(p[start:end])
	}
	space := int64(len(p))
	if hole {
		space = 0
	}
	return b.withSpace(space, cachedir.CullPatience, func() error {
		b.mu.Lock()
		stale, size := b.invalid || b.edits != edits, b.header.size
		b.mu.Unlock()
		if stale {
			return ErrSuperseded
		}
		if end := off + int64(len(p)); off%Granule != 0 || end > size || end%Granule != 0 && end != size {
			return fmt.Errorf("bytes %d to %d are not whole granules: %w", off, end, ErrSuperseded)
		}
		for next := off; next < off+int64(len(p)); {
			source, end := b.extent(next, off+int64(len(p)), size)
			if source == Missing { // what is there may be in a reader's hands
				if err := b.fill(p[next-off:end-off], next, hashes[(next-off)>>granuleShift:], hole); err != nil {
					return err
				}
			}
			next = end
		}
		return nil
	})
}

func (b *Blob) fill(p []byte, off int64, hashes []uint64, hole bool) error {
	file, err := b.writable()
	if err != nil {
		return err
	}
	if hole {
		err = makeHole(file, off, int64(len(p)))
	} else {
		err = file.Write(p, off)
	}
	if err != nil {
		return err
	}
	b.mu.Lock()
	for i := range granulesIn(int64(len(p))) {
		b.granules.set(off>>granuleShift+i, granule{hashes[i], good})
	}
	b.changes++
	b.mu.Unlock()
	b.volume.enqueue(b)
	return nil
}
