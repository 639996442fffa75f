package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// A Pin is a path from the top of a volume.
type Pin struct {
	Volume, Path string
	folder       string // the volume's
}

// ListPins returns the pins of the cache in dir, whether or not their volumes are in use.
func ListPins(dir string) (list []Pin, _ error) {
	top, err := cachedir.OpenExisting(dir)
	if err != nil {
		return nil, err
	}
	defer top.Close()
	cache, err := top.OpenDir(layout.CacheDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer cache.Close()
	err = cache.Each(func(folder string) error {
		pins, err := store.ReadPins(cache, folder)
		volume, ok := layout.VolumeKeyOf(folder)
		if !ok {
			volume = folder
		}
		for _, key := range pins.Keys() {
			list = append(list, Pin{logging.Printable(volume), "/" + key, folder})
		}
		return store.UnlessGone(err)
	})
	slices.SortStableFunc(list, func(a, b Pin) int { return strings.Compare(a.Volume, b.Volume) })
	return list, err
}

// UnpinIn ends the pins at and under paths in a volume, which need not be mounted. It takes both as ListPins gives them.
func UnpinIn(ctx context.Context, dir, volume string, paths []string, log *slog.Logger) error {
	pins, err := ListPins(dir)
	if err != nil {
		return err
	}
	var folder string
	var prefixes []string
	for _, name := range paths {
		prefix := strings.TrimPrefix(strings.TrimSuffix(name, "/"), "/")
		i := slices.IndexFunc(pins, func(p Pin) bool {
			return p.Volume == volume && (store.Under(p.Path[1:], prefix) || store.Under(prefix, p.Path[1:]))
		})
		if i < 0 || name == "" {
			return fmt.Errorf("volume %q in cache dir %s has no pin at or under %q; see 'cachefilesd-go pin --list'", volume, dir, name)
		}
		folder, prefixes = pins[i].folder, append(prefixes, prefix)
	}
	if err = unpinAtRest(dir, folder, prefixes, log); errors.Is(err, disk.ErrHeld) {
		return unpinByMount(ctx, dir, folder, prefixes)
	}
	return err
}

func unpinAtRest(dir, name string, prefixes []string, log *slog.Logger) (err error) {
	r, err := cachedir.OpenForTool(dir, log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	folder, err := r.Cache.OpenDir(name)
	if err != nil {
		return err
	}
	defer folder.Close()
	if got, err := disk.Poll(cullerPatience, folder.TryOwn); !got {
		return cmp.Or(err, disk.ErrHeld)
	}
	v := store.NewVolumeDir(r, folder, new(store.PendingDeletes))
	if err := v.LoadPins(); err != nil {
		return err
	}
	return v.Unpin(prefixes)
}

// cullerPatience outlasts a culler's look at whether a volume is in use.
const cullerPatience = 250 * time.Millisecond

func unpinByMount(ctx context.Context, dir, folder string, prefixes []string) error {
	mounts, err := NewMounts()
	if err != nil {
		return err
	}
	defer mounts.Close()
	answering, _ := mounts.All(ctx)
	for _, m := range answering {
		if layout.VolumeName(m.Status.Volume) == folder && sameDir(m.Status.CacheDir, dir) {
			var targets []Target
			for _, prefix := range prefixes {
				targets = append(targets, Target{Mount: m, Inside: prefix})
			}
			return Apply(ctx, OpUnpin, targets)
		}
	}
	return fmt.Errorf("cache dir %s: the volume is in use by a program that is no mount of yours; unpin through that, or end it", dir)
}

func sameDir(a, b string) bool {
	first, err := os.Stat(a)
	second, otherErr := os.Stat(b)
	return err == nil && otherErr == nil && os.SameFile(first, second)
}
