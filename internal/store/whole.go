package store

import (
	"errors"
	"io/fs"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// A mount's own objects cannot be fetched again while they are needed. They are blobs like any
// other, but are read and written whole, and the old one stays until the new one is durable.

// WriteWhole gives key new content, which is not empty, at the next commit. committed then says whether
// that has taken it. No cookie may have the key.
func (v *VolumeDir) WriteWhole(key, aux string, content []byte) (committed func() bool, _ error) {
	at, size := locate(key), int64(len(content))
	b := v.newBlob(at, header{size: size, zeroPoint: size, aux: aux})
	defer b.Release()
	b.replaces, b.recency.stamp, b.recency.wanted = true, NewStamp(v.root.Ledger.Now(), Often), true
	if err := v.Delete(key, false); err != nil {
		return nil, err
	}
	v.mu.Lock()
	if earlier := v.open[key]; earlier != nil {
		earlier.invalidate()
	}
	if v.mu.Unlock(); !v.addOpen(b) {
		return nil, ErrSuperseded
	}
	return b.wasCommitted, b.store(content, 0, 0, false)
}

// linkOver names file in one step, in place of the blob that may be there. The caller holds the fan's lock.
func (v *VolumeDir) linkOver(file *disk.File, at location) error {
	// The lock keeps a culler from deleting the new blob for the old.
	old, info, err := openInUse(v.folder, at.path(), unix.O_RDONLY)
	if err != nil {
		return v.link(file, at.path())
	}
	defer old.Close()
	if !info.IsRegular() {
		return v.link(file, at.path())
	}
	spare := at.folder() + "/" + layout.SpareName
	if err := v.link(file, spare); err != nil {
		return err
	}
	if err := v.folder.Rename(spare, v.folder, at.path()); err != nil {
		return err
	}
	freed, err := v.remove(at.companion())
	freed.Bytes, freed.Files = freed.Bytes+info.Allocated, freed.Files+1
	v.recordFreed(freed)
	return err
}

// ReadWhole returns what was last committed for key with aux, or nil if that is gone or damaged.
func (v *VolumeDir) ReadWhole(key, aux string) ([]byte, error) {
	if v.deletes.get(key) != nil {
		return nil, nil
	}
	content, err := readWhole(v.folder, key, aux)
	return content, v.root.Check(err)
}

// TouchWhole counts as a use of key, and reports whether that is still there.
func (v *VolumeDir) TouchWhole(key string) (bool, error) {
	file, info, err := openInUse(v.folder, locate(key).path(), unix.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) || isForeign(err) {
		return false, nil
	} else if err != nil {
		return false, v.root.Check(err)
	}
	defer file.Close()
	if stamp := NewStamp(v.root.Ledger.Now(), Often); !v.root.InLowerLayer(info) && needsStamp(info, stamp, v.root.Ledger.ScannedAt()) {
		err = file.SetTimes(time.Unix(0, int64(stamp)), time.Time{})
	}
	return v.deletes.get(key) == nil, v.root.Check(err)
}

// FindWhole is ReadWhole in each volume of the cache in dir, which need not be open. It leaves out what it cannot read.
func FindWhole(dir, key, aux string) (found [][]byte) {
	top, err := cachedir.OpenExisting(dir)
	if err != nil {
		return nil
	}
	defer top.Close()
	cache, err := top.OpenDir(layout.CacheDir)
	if err != nil {
		return nil
	}
	defer cache.Close()
	_ = cache.Each(func(name string) error {
		if volume, err := cache.OpenDir(name); err == nil {
			defer volume.Close()
			if content, _ := readWhole(volume, key, aux); content != nil {
				found = append(found, content)
			}
		}
		return nil
	})
	return found
}

// readWhole checks every hash, whatever the seal says.
func readWhole(volume *disk.File, key, aux string) ([]byte, error) {
	at := locate(key)
	file, info, err := openInUse(volume, at.path(), unix.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) || isForeign(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	h, err := readHeader(file, info)
	var rec record
	if err == nil {
		rec, _, err = readRecord(file, h, volume, at.companion())
	}
	if _, unusable := errors.AsType[missError](err); unusable {
		return nil, nil
	} else if err != nil {
		return nil, err
	} else if trusted := cachedir.CheckTrust("", info) == nil; !trusted || h.aux != aux || rec.key != key || rec.granules.stored() != granulesIn(h.size) {
		return nil, nil
	}
	content := make([]byte, h.size)
	if err := file.Read(content, 0); err != nil {
		return nil, err
	}
	for i, g := range rec.granules.all() {
		if start, end := span(i, h.size); xxhash.Sum64(content[start:end]) != g.hash {
			return nil, nil
		}
	}
	return content, nil
}
