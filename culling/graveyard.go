package culling

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// reportEvery is how many deletions the backend hears of at a time.
const reportEvery = 256

// reap empties the graveyard.
func (c *culler) reap(ctx context.Context) error {
	var freed usage.Amount
	report := func() {
		if freed != (usage.Amount{}) {
			c.backend.reaped(freed)
			freed = usage.Amount{}
		}
	}
	defer report()
	var empty func(dir *disk.File, depth int) error
	empty = func(dir *disk.File, depth int) error {
		return dir.Each(func(name string) error {
			c.progress.beat()
			info, err := dir.StatName(name)
			switch {
			case err != nil:
			case !info.IsDir():
				err = dir.Unlink(name)
			case depth < store.MaxDepth:
				var sub *disk.File
				if sub, err = dir.OpenDir(name); err == nil {
					err = errors.Join(empty(sub, depth+1), dir.Rmdir(name))
					sub.Close()
				}
			default:
				err = unix.ENOTEMPTY
			}
			if err == nil {
				if freed = freed.Plus(usage.Amount{Bytes: info.Allocated, Files: 1}); freed.Files >= reportEvery {
					report()
				}
			}
			if ctx.Err() != nil || isUnremovable(err) {
				return ctx.Err()
			}
			return store.UnlessGone(err)
		})
	}
	return empty(c.graveyard, 0)
}

// isUnremovable reports whether err is about one object that we cannot remove, and
// says nothing of the disk.
func isUnremovable(err error) bool {
	return errors.Is(err, unix.ENOTEMPTY) || errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EPERM) ||
		errors.Is(err, unix.ESTALE)
}

func (c *culler) hasGraves() bool {
	return errors.Is(c.graveyard.Each(func(string) error { return unix.ENOTEMPTY }), unix.ENOTEMPTY)
}
