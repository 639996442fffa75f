package culling

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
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
	return cachedir.Empty(c.graveyard, func(info disk.Info, err error) error {
		if c.progress.beat(); err == nil {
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

// isUnremovable reports whether err is about one object that we cannot remove, and
// says nothing of the disk.
func isUnremovable(err error) bool {
	return errors.Is(err, unix.ENOTEMPTY) || errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EPERM) ||
		errors.Is(err, unix.ESTALE) || errors.Is(err, disk.ErrHeld)
}

func (c *culler) hasGraves() bool {
	return errors.Is(c.graveyard.Each(func(string) error { return unix.ENOTEMPTY }), unix.ENOTEMPTY)
}
