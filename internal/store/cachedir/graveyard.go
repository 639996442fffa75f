package cachedir

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// MaxDepth bounds how deep folders are followed. It is far more than any cache has.
const MaxDepth = 32

// Bury moves the folder name in parent to the graveyard, for the keeper to delete.
func (r *Root) Bury(parent *disk.File, name string) error {
	grave := fmt.Sprintf("%08x%016x", time.Now().Unix(), rand.Uint64())
	err := parent.Rename(name, r.Graveyard, grave)
	if errors.Is(err, unix.EXDEV) && r.overlay { // it has a part in a lower layer
		err = deleteInPlace(parent, name)
	}
	if err != nil {
		return err
	}
	defer r.Wake()
	return r.Ledger.RequestRecount() // the stock daemon empties the graveyard without a word
}

func deleteInPlace(parent *disk.File, name string) error {
	dir, err := parent.OpenDir(name)
	if err != nil {
		return err
	}
	defer dir.Close()
	// A volume without its coherency data is buried again, should we not finish.
	if err := errors.Join(dir.RemoveXattr(layout.CoherencyXattr), dir.Sync()); err != nil {
		return err
	}
	if err := Empty(dir, func(_ disk.Info, err error) error { return err }); err != nil {
		return err
	}
	return parent.Rmdir(name)
}

// Empty deletes all that is in dir. It gives each outcome to deleted, and stops if that returns an error.
func Empty(dir *disk.File, deleted func(disk.Info, error) error) error { return empty(dir, 0, deleted) }

func empty(dir *disk.File, depth int, deleted func(disk.Info, error) error) error {
	return dir.Each(func(name string) error {
		info, err := dir.StatName(name)
		switch {
		case err != nil:
		case !info.IsDir():
			err = dir.Unlink(name)
		case depth < MaxDepth:
			var sub *disk.File
			if sub, err = dir.OpenDir(name); err == nil {
				err = errors.Join(empty(sub, depth+1, deleted), dir.Rmdir(name))
				sub.Close()
			}
		default:
			err = unix.ENOTEMPTY
		}
		return deleted(info, err)
	})
}
