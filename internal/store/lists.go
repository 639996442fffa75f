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
func (s *Shelf) ReadList(name string, limit int64) ([]byte, error) {
	list, err := readCompanion(s.dir, name, limit)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errDamaged) {
		return nil, nil
	}
	return list, err
}

// WriteList replaces such a file in one durable step, or removes it if list is empty.
// It gives root.ErrNoSpace at a stop limit.
func (s *Shelf) WriteList(name string, list []byte) error {
	if len(list) > 0 {
		want := usage.Amount{Bytes: int64(len(list)) + s.root.BlockSize(), Files: 1}
		if err := s.root.Reserve(want, 0); err != nil {
			return err
		}
		defer s.root.Record(usage.Change{Landed: want})
	}
	s.pins.changing.Lock() // the spare name is the pins' too
	defer s.pins.changing.Unlock()
	return s.writeList(name, list)
}

func (s *Shelf) writeList(name string, list []byte) error {
	if len(list) == 0 {
		freed, err := s.remove(name)
		s.recordFreed(freed)
		return errors.Join(err, s.dir.Sync())
	}
	file, err := s.dir.Temp(".")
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
	return errors.Join(s.replace(file, info, layout.SpareName, name), s.dir.Sync())
}

// replace gives a new file, which info describes, the name path in one step, by way of spare.
func (s *Shelf) replace(file *disk.File, info disk.Info, spare, path string) error {
	if err := s.link(file, spare); err != nil {
		return err
	}
	s.root.Record(usage.Change{Named: usage.Amount{Bytes: info.Allocated, Files: 1}})
	old, err := s.dir.StatName(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := s.dir.Rename(spare, s.dir, path); err != nil {
		return err
	}
	if old.Linked {
		s.recordFreed(usage.Amount{Bytes: old.Allocated, Files: 1})
	}
	return nil
}
