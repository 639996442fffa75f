package store

import (
	"context"
	"errors"
	"io/fs"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// walkers is how many folders are read at once, to keep a cold disk busy.
const walkers = 4

// A FoundVolume is a folder directly under cache/.
type FoundVolume struct {
	Name string
	Pins Pins
	// Files counts all in it that is no folder of ours, foreign files too.
	Files atomic.Int64
}

// A FoundFolder is a volume's folder, or one below that.
type FoundFolder struct {
	Path   string // relative to cache/
	Volume *FoundVolume
}

// A Visitor hears of each file that Walk finds, which is name in dir. It is called concurrently.
type Visitor func(dir *disk.File, in *FoundFolder, name string, info disk.Info) error

// Found is the result of a walk.
type Found struct {
	Space   usage.Amount
	Volumes []*FoundVolume
}

type walk struct {
	ctx          context.Context
	group        *errgroup.Group
	visit        Visitor
	bytes, files atomic.Int64
	volumes      []*FoundVolume
}

// Walk visits each of our files in the volume folder called only, or in all volumes
// if that is "". cache is the root's cache/ folder.
func Walk(ctx context.Context, cache *disk.File, only string, visit Visitor) (Found, error) {
	w := walk{visit: visit}
	err := w.run(ctx, cache, only)
	return Found{usage.Amount{Bytes: w.bytes.Load(), Files: w.files.Load()}, w.volumes}, err
}

func (w *walk) run(ctx context.Context, cache *disk.File, only string) error {
	w.group, w.ctx = errgroup.WithContext(ctx)
	w.group.SetLimit(walkers - 1)
	err := cache.Each(func(name string) error {
		if !layout.IsVolumeName(name) || only != "" && name != only {
			return nil
		}
		info, err := cache.StatName(name)
		if err != nil || !info.IsDir() {
			return UnlessGone(err)
		}
		w.count(info)
		v := &FoundVolume{Name: name}
		if v.Pins, err = ReadPins(cache, name); UnlessGone(err) != nil {
			return err
		}
		w.volumes = append(w.volumes, v)
		return w.descend(cache, name, &FoundFolder{name, v}, 1)
	})
	if failure := w.group.Wait(); failure != nil {
		return failure
	}
	return err
}

func (w *walk) count(info disk.Info) {
	w.bytes.Add(info.Allocated)
	w.files.Add(1)
}

// UnlessGone drops the error for something that was removed, or that is not ours to enter.
func UnlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.EXDEV) || errors.Is(err, unix.ELOOP) ||
		errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.EACCES) {
		return nil
	}
	return err
}

func (w *walk) descend(parent *disk.File, name string, in *FoundFolder, depth int) error {
	dir, err := parent.OpenDir(name)
	if err != nil {
		return UnlessGone(err)
	}
	read := func() error {
		defer dir.Close()
		return UnlessGone(dir.Each(func(name string) error { return w.entry(dir, name, in, depth) }))
	}
	if w.group.TryGo(read) {
		return nil
	}
	return read()
}

func (w *walk) entry(dir *disk.File, name string, in *FoundFolder, depth int) error {
	if err := w.ctx.Err(); err != nil {
		return err
	}
	info, err := dir.StatName(name)
	switch {
	case err != nil:
		return UnlessGone(err)
	case info.IsDir() && layout.IsFolderName(name) && depth < cachedir.MaxDepth:
		w.count(info)
		return w.descend(dir, name, &FoundFolder{in.Path + "/" + name, in.Volume}, depth+1)
	}
	in.Volume.Files.Add(1)
	if !info.IsRegular() || !layout.IsFileName(name) {
		return nil
	}
	w.count(info)
	return w.visit(dir, in, name, info)
}
