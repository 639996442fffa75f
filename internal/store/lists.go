package store

import (
	"errors"
	"io/fs"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// ReadList returns one of the files that a volume keeps beside its blobs. One that
// is missing, damaged or longer than limit is empty.
func (v *VolumeDir) ReadList(name string, limit int64) ([]byte, error) {
	return readList(v.folder, name, limit)
}

func readList(dir *disk.File, path string, limit int64) ([]byte, error) {
	list, err := readCompanion(dir, path, limit)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errDamaged) {
		return nil, nil
	}
	return list, err
}

// WriteList replaces such a file in one durable step, or removes it if list is empty.
// It gives cachedir.ErrNoSpace at a stop limit.
func (v *VolumeDir) WriteList(name string, list []byte) error {
	if len(list) > 0 {
		want := usage.Amount{Bytes: int64(len(list)) + v.root.BlockSize(), Files: 1}
		if err := v.root.Reserve(want, 0); err != nil {
			return err
		}
		defer v.root.Record(usage.Change{Settled: want})
	}
	v.listing.Lock()
	defer v.listing.Unlock()
	return v.writeList(name, list)
}

func (v *VolumeDir) writeList(name string, list []byte) error {
	defer v.root.CountGrowth(v.folder)()
	if len(list) == 0 {
		freed, err := v.remove(name)
		v.recordFreed(freed)
		return errors.Join(err, v.folder.Sync())
	}
	file, err := v.root.NewOwn(v.folder)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := errors.Join(file.Share(), file.Write(list, 0), file.Sync()); err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return errors.Join(v.replace(file, info, layout.SpareName, name), v.folder.Sync())
}

// replace gives a new file, which info describes, the name path in one step, by way of spare.
func (v *VolumeDir) replace(file *disk.File, info disk.Info, spare, path string) error {
	if err := v.link(file, spare); err != nil {
		return err
	}
	v.root.Record(usage.Change{Named: usage.Amount{Bytes: info.Allocated, Files: 1}})
	old, err := v.folder.StatName(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := v.folder.Rename(spare, v.folder, path); err != nil {
		return err
	}
	if old.Linked {
		v.recordFreed(usage.Amount{Bytes: old.Allocated, Files: 1})
	}
	return nil
}
