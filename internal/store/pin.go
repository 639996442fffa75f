package store

import (
	"bytes"
	"errors"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// A Pin keeps a complete blob open for the kernel to read directly. It outlasts
// the root's service, as the kernel's hold does.
type Pin struct{ blob *Blob }

// Pin returns a Pin if the kernel may read the file with nobody checking.
func (a Access) Pin() (Pin, bool) {
	b := a.blob
	if b == nil || b.shelf.root.VerifyReads || !b.Usable() || b.checkSeal() != nil || !b.complete() {
		return Pin{}, false
	}
	b.Hold()
	return Pin{b}, true
}

// Control lends the file's descriptor to fn.
func (p Pin) Control(fn func(fd int) error) error { return p.blob.file.Control(fn) }

// Release ends the pin.
func (p Pin) Release() { p.blob.Release() }

// run waits for work no longer than a reader would. work owns its buffers.
func (p Pin) run(work func() error) error {
	done := make(chan error, 1)
	p.blob.Hold()
	p.blob.shelf.root.Tasks.Go(func() {
		defer p.blob.Release()
		done <- work()
	})
	select {
	case err := <-done:
		return err
	case <-time.After(cachedir.StallLimit):
		return cachedir.ErrStalled
	}
}

// Holds reports whether the file has data at off.
func (p Pin) Holds(data []byte, off int64) bool {
	own := make([]byte, len(data))
	return p.run(func() error { return p.blob.file.Read(own, off) }) == nil && bytes.Equal(own, data)
}

// Patch changes the file for the sake of those who hold it open, and takes it
// out of the cache. It writes data at off, and then sets the size.
func (p Pin) Patch(data []byte, off, size int64) error {
	b, own := p.blob, bytes.Clone(data)
	b.Discard()
	write := func() error { return errors.Join(b.file.Write(own, off), b.file.Truncate(size)) }
	return p.run(func() error {
		if !b.shelf.root.Healthy() { // its accounts are closed
			return write()
		}
		err := b.withSpace(int64(len(own)), editPatience, write)
		if info, statErr := b.file.Stat(); errors.Is(err, cachedir.ErrNoSpace) && statErr == nil && off+int64(len(own)) <= info.Size {
			return write() // an overwrite needs no room
		}
		return err
	})
}
