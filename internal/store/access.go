package store

import (
	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// An Access is a reader's hold on an object as it was at one moment. Without a
// blob, all is missing and nothing can be stored. No method outlasts a stall.
type Access struct {
	Size int64
	// Generation changes whenever the content may have.
	Generation uint64

	blob        *Blob
	edits, cuts uint64 // the blob's, at that moment
}

// Access returns a hold on b, to be ended with End. size is the object's as of the
// last write that has finished: one under way has grown b before its bytes are there.
func (b *Blob) Access(size int64, generation uint64) Access {
	b.Hold()
	b.mu.Lock()
	defer b.mu.Unlock()
	return Access{Size: min(size, b.header.size), Generation: generation, blob: b, edits: b.edits, cuts: b.cuts}
}

// Clone returns a second hold, to be ended by itself.
func (a Access) Clone() Access {
	if a.blob != nil {
		a.blob.Hold()
	}
	return a
}

// End gives up the hold.
func (a Access) End() {
	if a.blob != nil {
		a.blob.Release()
	}
}

// Extent returns the source of the byte at off, and where before limit that ends, by
// the record alone. It does not block.
func (a Access) Extent(off, limit int64) (Source, int64) {
	if a.blob == nil {
		return Missing, limit
	}
	return a.blob.extent(off, limit, a.Size)
}

// Complete reports whether the whole object is stored and trusted.
func (a Access) Complete() bool { return a.blob != nil && a.blob.complete() }

// Read fills p from a range that Plan called cached.
func (a Access) Read(p []byte, off int64) error {
	if a.blob == nil {
		return ErrMiss
	}
	if !a.blob.readResident(p, off) {
		if err := a.readGuarded(p, off, a.blob.read); err != nil {
			return err
		}
	}
	return a.checkUncut()
}

// checkUncut follows a read. A truncation beside that can have zeroed what it got.
func (a Access) checkUncut() error {
	a.blob.mu.Lock()
	defer a.blob.mu.Unlock()
	if a.blob.cuts != a.cuts {
		return ErrMiss
	}
	return nil
}

// ReadRaw fills p from the file without asking the record. Holes read as zeros.
func (a Access) ReadRaw(p []byte, off int64) error {
	if a.blob == nil {
		clear(p)
		return nil
	}
	return a.readGuarded(p, off, a.blob.readRaw)
}

// readGuarded reads by way of its own buffer, because a read that is given up
// on may still write to it.
func (a Access) readGuarded(p []byte, off int64, read func([]byte, int64) error) error {
	for len(p) > 0 {
		buf, at := buffer.Get(min(len(p), buffer.Max)), off
		err := a.guard(func() error { return read(buf.Bytes, at) }, buf.Release)
		if cachedir.Abandoned(err) {
			return err
		}
		n := copy(p, buf.Bytes)
		buf.Release()
		if err != nil {
			return err
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

func (a Access) guard(work func() error, abandoned func()) error {
	return a.blob.volume.root.GuardRead(work, abandoned)
}

// Splice moves size bytes into an empty pipe. If it fails, it calls discard
// once nothing uses the pipe any more. kept says that the reader keeps the bytes in memory.
func (a Access) Splice(pipe int, off int64, size int, kept bool, discard func()) error {
	err := ErrMiss
	if a.blob != nil {
		err = a.guard(func() error { return a.blob.splice(pipe, off, size, kept && a.Size >= minStreamed) }, discard)
	}
	if err == nil {
		err = a.checkUncut()
	}
	if err != nil && !cachedir.Abandoned(err) {
		discard()
	}
	return err
}

// Store adds whole granules that were fetched after the Access began. If the
// object has changed since, it stores nothing. p must stay untouched if the
// error is one that cachedir.Abandoned reports.
func (a Access) Store(p []byte, off int64) error { return a.store(p, off, false) }

// StoreSparse is Store for one granule, which stays a hole if it is all zeros.
func (a Access) StoreSparse(p []byte, off int64) error { return a.store(p, off, isZeros(p)) }

func (a Access) store(p []byte, off int64, hole bool) error {
	if a.blob == nil {
		return cachedir.ErrOutOfService
	}
	a = a.Clone()
	err := a.blob.volume.root.Guard(cachedir.StoreLimit, func() error { return a.blob.store(p, off, a.edits, hole) }, a.End)
	if !cachedir.Abandoned(err) {
		a.End()
	}
	return err
}

// Storable reports whether a Store has a chance.
func (a Access) Storable() bool { return a.blob != nil && a.blob.Usable() }
