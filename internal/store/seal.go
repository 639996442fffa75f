package store

import (
	"errors"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
)

// Other programs can reach a blob once it has a name. From then on, each change of ours begins
// by checking its seal, and ends by setting a new one. In between, our own write hides theirs
// from the mtime, so a watch tells whether anyone else has had the file open.

// sealAge backdates the sealed mtime, so that any later write changes it
// however coarse the filesystem's clock is.
const sealAge = 2 * time.Second

func sealOf(info disk.Info) seal { return seal{info.Ino, info.Mtime} }

// showsWrites reports whether a write from now on is sure to break the seal.
func (s seal) showsWrites() bool {
	return s != seal{} && time.Since(time.Unix(0, s.mtime)).Abs() >= sealAge
}

// distrustLocked is for a file that may have been tampered with.
func (b *Blob) distrustLocked() {
	for i, g := range b.granules.changed() {
		if g.status == edited {
			b.dropLocked(i)
		}
	}
	b.granules.distrust()
	b.granules.unsaved.distrusted = true
	b.header.zeroPoint = b.header.size
	b.changes++
}

func (b *Blob) hasUnsavedDistrust() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.granules.unsaved.distrusted
}

// checkSeal returns an ErrMiss if something else has changed the file.
func (b *Blob) checkSeal() error {
	for {
		b.mu.Lock()
		file, want, changes := b.file, b.seal, b.changes
		b.mu.Unlock()
		if want == (seal{}) {
			return b.checkWatch(true)
		}
		info, err := file.Stat()
		if err == nil && !info.Linked {
			b.Discard() // it was deleted under us, so let another take the name
		}
		if err != nil {
			return err
		} else if sealOf(info) == want {
			return b.checkWatch(false)
		}
		b.mu.Lock()
		foreign := b.seal == want && b.changes == changes
		if foreign {
			b.distrustLocked()
			b.seal = sealOf(info)
		}
		if b.mu.Unlock(); foreign {
			return ErrMiss
		}
	}
}

// checkWatch returns an ErrMiss if something else may have written to the file behind a change
// of ours. changing says that one is under way.
func (b *Blob) checkWatch(changing bool) error {
	b.mu.Lock()
	watch := b.watch
	if b.mu.Unlock(); watch == nil {
		return nil
	}
	others := watch.Others()
	b.mu.Lock()
	defer b.mu.Unlock()
	// A local write has no hash yet, and is not given up for what is most likely a reader.
	if others.Writers <= b.writers && (!changing || !others.Open || b.header.dirty) {
		return nil
	}
	b.writers = max(b.writers, others.Writers)
	b.distrustLocked()
	return ErrMiss
}

// changeFile runs fn, which may call writable, under b.change.
func (b *Blob) changeFile(fn func() error) error {
	b.change.Lock()
	defer b.change.Unlock()
	err := fn()
	b.mu.Lock()
	broken := b.seal == seal{} && b.onDisk.stub != stub{}
	b.mu.Unlock()
	if !broken {
		return err
	}
	sealed, failure := b.newSeal()
	_ = b.checkWatch(true) // which has dealt with what it finds
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.seal = sealed; failure != nil {
		b.distrustLocked()
		return failure
	}
	return err
}

// breakSeal begins a change of the file. The caller holds b.change.
func (b *Blob) breakSeal() error {
	b.mu.Lock()
	file, watch, sealed := b.file, b.watch, b.seal != seal{}
	b.mu.Unlock()
	if sealed && watch == nil {
		watch = b.volume.root.Watcher.Watch(file)
		before := watch.Others() // what those have written, the seal shows
		b.mu.Lock()
		b.watch, b.writers = watch, before.Writers
		b.mu.Unlock()
	}
	if err := b.checkSeal(); err != nil && !errors.Is(err, ErrMiss) {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.seal = seal{}
	b.changes++
	return nil
}

// newSeal gives the file its stamp, and an mtime in the past. The caller holds b.change.
func (b *Blob) newSeal() (seal, error) {
	b.mu.Lock()
	file, lastUse := b.file, time.Unix(0, int64(b.recency.stamp))
	b.mu.Unlock()
	if err := file.SetTimes(lastUse, time.Now().Add(-sealAge)); err != nil {
		return seal{}, err
	}
	info, err := file.Stat()
	return sealOf(info), err
}
