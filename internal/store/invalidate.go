package store

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// Invalidate makes the blob of key unusable at once, without blocking. Delete then frees its space.
func (v *VolumeDir) Invalidate(key string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.invalidateLocked(key)
}

func (v *VolumeDir) invalidateLocked(key string) {
	b := v.open[key]
	if b != nil {
		b.invalidate()
		delete(v.open, key)
	}
	v.deletes.add(key, b)
}

// Discard invalidates b without blocking, and frees its space in the background.
func (b *Blob) Discard() {
	v := b.volume
	v.mu.Lock()
	defer v.mu.Unlock()
	b.mu.Lock()
	key := b.location.key
	b.mu.Unlock()
	if b.replaces && !b.wasCommitted() { // what has the name is still good
		b.invalidate()
	} else if v.open[key] == b {
		v.invalidateLocked(key)
		if !v.closed && v.root.Healthy() {
			v.root.Tasks.Go(func() { _ = v.Delete(key, false) }) // it stays listed if this fails
		}
	}
}

// Delete deletes the blob of key if that was invalidated. With durable, not even a
// power cut brings it back.
func (v *VolumeDir) Delete(key string, durable bool) error {
	at := locate(key)
	v.fans[at.fan].Lock()
	err := v.deleteLocked(at)
	v.fans[at.fan].Unlock()
	if err == nil && durable {
		err = v.syncFan(at.fan)
	}
	return v.root.Check(err)
}

// DeleteAll deletes the blobs of all keys that were invalidated, durably. That holds for those of
// keys too, which a look-up may have deleted first.
func (v *VolumeDir) DeleteAll(keys ...string) (err error) {
	touched := map[int]bool{} // fans
	for _, key := range append(v.deletes.list(), keys...) {
		if touched[layout.FanOf(key)], err = true, v.Delete(key, false); err != nil {
			break
		}
	}
	return errors.Join(err, v.syncFans(touched))
}

// DeleteOverflow deletes the blobs of the keys that were too many to list, durably. It comes before
// any look-up, within PendingDeletes.Opening. It guards its own work.
func (v *VolumeDir) DeleteOverflow() error {
	v.deletes.mu.Lock()
	filter := v.deletes.overflow
	v.deletes.mu.Unlock()
	for fan := 0; filter != nil && fan < layout.Fans; fan++ {
		if err := v.root.Guard(cachedir.SlowLimit, func() error { return v.deleteMatching(fan, filter) }, nil); err != nil {
			return err
		}
	}
	v.deletes.mu.Lock()
	defer v.deletes.mu.Unlock()
	v.deletes.overflow = nil
	return nil
}

func (v *VolumeDir) deleteMatching(fan int, filter *nameFilter) error {
	dir, err := v.folder.OpenDir(layout.FanName(fan))
	if err != nil {
		return ignoreMissing(err)
	}
	defer dir.Close()
	found := false
	err = dir.Each(func(name string) error {
		if !filter.mayHold(name) {
			return nil
		}
		found = true
		return v.removeBlob(location{fan: fan, name: name}, new(pendingDelete))
	})
	if found {
		err = errors.Join(err, dir.Sync())
	}
	return err
}

func (v *VolumeDir) syncFans(fans map[int]bool) (err error) {
	for fan := range fans {
		err = errors.Join(err, v.root.Check(v.syncFan(fan)))
	}
	return err
}

// Evict deletes the blobs whose keys match, durably.
func (v *VolumeDir) Evict(match func(key string) bool) error {
	touched := map[int]bool{} // fans
	err := v.EachKey(func(key string) error {
		if !match(key) {
			return nil
		}
		v.Invalidate(key)
		touched[layout.FanOf(key)] = true
		return v.Delete(key, false)
	})
	return errors.Join(err, v.syncFans(touched))
}

// SyncDeletes makes all that has been deleted stay so after a power cut.
func (v *VolumeDir) SyncDeletes() error {
	for fan := range layout.Fans {
		if err := v.syncFan(fan); err != nil {
			return err
		}
	}
	return nil
}

func (v *VolumeDir) deleteLocked(at location) error {
	pending := v.deletes.get(at.key)
	if pending == nil {
		return nil
	}
	err := v.removeBlob(at, pending)
	if err == nil {
		v.deletes.done(at.key, pending)
	}
	return err
}

func (v *VolumeDir) removeBlob(at location, pending *pendingDelete) error {
	// The lock keeps a culler from deleting, and counting, the same files.
	file, _, err := openInUse(v.folder, at.path(), unix.O_RDONLY)
	if errors.Is(err, disk.ErrHeld) { // it cannot wait, so both may
		err = v.root.Ledger.RequestRecount()
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !isForeign(err) {
		return err
	}
	freed, err := v.remove(at.companion())
	if err == nil {
		var main usage.Amount
		switch main, err = v.remove(at.path()); {
		case err != nil:
		case !v.chargedToOpen(pending):
			freed = freed.Plus(main)
		case main.Files == 0: // whoever deleted it may have counted that too
			err = v.root.Ledger.RequestRecount()
		}
	}
	if file != nil {
		file.Close() // only this frees the space
	}
	v.recordFreed(freed)
	return err
}

// chargedToOpen reports whether a blob that has just been deleted is still open.
// Its space then stays allocated, so it goes on counting until that Blob closes.
func (v *VolumeDir) chargedToOpen(pending *pendingDelete) (found bool) {
	for _, b := range pending.open {
		found = b.volume == v && b.account.unlinked(v.root) || found
	}
	return found
}

// remove deletes whatever is at path, and returns the space that it had.
func (v *VolumeDir) remove(path string) (usage.Amount, error) {
	info, err := v.folder.StatName(path)
	switch {
	case err == nil && info.IsDir():
		return usage.Amount{}, v.root.Bury(v.folder, path)
	case err == nil:
		err = v.folder.Unlink(path)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return usage.Amount{}, nil
	} else if err != nil {
		return usage.Amount{}, err
	}
	return usage.Amount{Bytes: info.Allocated, Files: 1}, nil
}
