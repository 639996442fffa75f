package admin

import (
	"context"
	"errors"
	"io/fs"
	"sync/atomic"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// Allocated returns the space of the files, or only of those pinned, in the cache whose top folder is top.
func Allocated(ctx context.Context, top *disk.File, onlyPinned bool) (int64, error) {
	cache, err := top.OpenDir(layout.CacheDir)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	defer cache.Close()
	var total atomic.Int64
	_, err = store.Walk(ctx, cache, "", func(dir *disk.File, in *store.FoundFolder, name string, info disk.Info) error {
		if !onlyPinned || in.Volume.Pins.CoverBlob(dir, name) {
			total.Add(info.Allocated)
		}
		return nil
	})
	return total.Load(), err
}

// MeasureRoom returns the room of the cache in dir for need more bytes.
func MeasureRoom(ctx context.Context, dir string, need int64) (room Room, _ error) {
	space, err := cachedir.Peek(dir)
	if room.Capacity = space.Capacity(); err == nil && need+space.Used() > room.Capacity {
		room.Pinned, err = pinnedIn(ctx, dir)
	}
	return room, err
}

// pinnedIn returns the bytes that are pinned in the cache in dir.
func pinnedIn(ctx context.Context, dir string) (int64, error) {
	if pins, err := ListPins(dir); len(pins) == 0 {
		return 0, err // spares the scan
	}
	top, err := cachedir.OpenExisting(dir)
	if err != nil {
		return 0, err
	}
	defer top.Close()
	return Allocated(ctx, top, true)
}
