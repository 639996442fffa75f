package cull

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// reportEvery is how many deletions the backend hears of at a time.
const reportEvery = 256

// reap empties the graveyard.
func (c *Culler) reap(ctx context.Context) error {
	var freed usage.Amount
	report := func() {
		if freed != (usage.Amount{}) {
			c.Backend.Reaped(freed)
			freed = usage.Amount{}
		}
	}
	defer report()
	var empty func(dir *disk.File, depth int) error
	empty = func(dir *disk.File, depth int) error {
		return dir.Each(func(name string) error {
			c.beat()
			info, err := dir.StatName(name)
			switch {
			case err != nil:
			case !info.IsDir():
				err = dir.Unlink(name)
			case depth < maxDepth:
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
			if ctx.Err() != nil || isStubborn(err) {
				return ctx.Err()
			}
			return unlessGone(err)
		})
	}
	return empty(c.Graveyard, 0)
}

// isStubborn reports whether err is about one object that we cannot remove, and
// says nothing of the disk.
func isStubborn(err error) bool {
	return errors.Is(err, unix.ENOTEMPTY) || errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EPERM) ||
		errors.Is(err, unix.ESTALE)
}

func (c *Culler) hasGraves() bool {
	return errors.Is(c.Graveyard.Each(func(string) error { return unix.ENOTEMPTY }), unix.ENOTEMPTY)
}
