package content

import (
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// Numbers returns what SaveNumbers was last given, or nil if the cache cannot say.
func (t *Table) Numbers(limit int64) []byte {
	shelf, err := t.shelf()
	if err != nil {
		return nil
	}
	var saved []byte
	err = shelf.Root().Guard(cachedir.StallLimit, func() (err error) {
		saved, err = shelf.ReadList(layout.NumberList, limit)
		return err
	}, nil)
	if err != nil {
		return nil
	}
	return saved
}

// SaveNumbers keeps a mount's inode numbers in the volume.
func (t *Table) SaveNumbers(saved []byte) error {
	shelf, err := t.shelf()
	if err != nil {
		return err
	}
	return shelf.Root().Guard(cachedir.SlowLimit, func() error { return shelf.WriteList(layout.NumberList, saved) }, nil)
}
