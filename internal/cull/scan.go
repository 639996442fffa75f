package cull

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

const (
	// scanners is how many folders are read at once, to keep a cold disk busy.
	scanners = 4
	// maxDepth is far more than any cache has.
	maxDepth = 32
)

// A folder is one that a scan has found under cache/.
type folder struct {
	path   string // relative to cache/
	volume *volume
}

// A volume is a folder directly under cache/.
type volume struct {
	name  string
	files atomic.Int64 // in it at the scan, less those culled since
}

// A Visitor hears of each file that Walk finds in dir, whose path is relative to
// cache/. It is called concurrently.
type Visitor func(dir *disk.File, path, name string, info disk.Info) error

// A walk visits the files under cache/, and adds up the space of all that it finds.
type walk struct {
	ctx          context.Context
	group        *errgroup.Group
	visit        func(dir *disk.File, in *folder, name string, info disk.Info) error
	bytes, files atomic.Int64
	volumes      []*volume
}

// Walk visits each file in the volumes under cache.
func Walk(ctx context.Context, cache *disk.File, visit Visitor) error {
	w := walk{visit: func(dir *disk.File, in *folder, name string, info disk.Info) error {
		return visit(dir, in.path, name, info)
	}}
	return w.run(ctx, cache, "")
}

// run walks the volume called only, or all if that is "".
func (w *walk) run(ctx context.Context, cache *disk.File, only string) error {
	w.group, w.ctx = errgroup.WithContext(ctx)
	w.group.SetLimit(scanners - 1)
	err := cache.Each(func(name string) error {
		if !layout.IsVolumeName(name) || only != "" && name != only {
			return nil
		}
		info, err := cache.StatName(name)
		if err != nil || !info.IsDir() {
			return unlessGone(err)
		}
		w.count(info)
		v := &volume{name: name}
		w.volumes = append(w.volumes, v)
		return w.descend(cache, name, &folder{name, v}, 1)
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

// unlessGone drops the error for something that was removed, or that is not ours to enter.
func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.EXDEV) || errors.Is(err, unix.ELOOP) ||
		errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.EACCES) {
		return nil
	}
	return err
}

func (w *walk) descend(parent *disk.File, name string, in *folder, depth int) error {
	dir, err := parent.OpenDir(name)
	if err != nil {
		return unlessGone(err)
	}
	read := func() error {
		defer dir.Close()
		return unlessGone(dir.Each(func(name string) error { return w.entry(dir, name, in, depth) }))
	}
	if w.group.TryGo(read) {
		return nil
	}
	return read()
}

func (w *walk) entry(dir *disk.File, name string, in *folder, depth int) error {
	if err := w.ctx.Err(); err != nil {
		return err
	}
	info, err := dir.StatName(name)
	switch {
	case err != nil:
		return unlessGone(err)
	case info.IsDir() && layout.IsFolderName(name) && depth < maxDepth:
		w.count(info)
		return w.descend(dir, name, &folder{in.path + "/" + name, in.volume}, depth+1)
	}
	in.volume.files.Add(1) // a stranger's file keeps the volume from being buried
	if !info.IsRegular() || !layout.IsFileName(name) {
		return nil
	}
	w.count(info)
	return w.visit(dir, in, name, info)
}

// A survey is the result of a scan.
type survey struct {
	found      usage.Amount
	volumes    []*volume
	candidates []candidate // the oldest, oldest first
	partial    bool        // there are more than these
}

// scan counts the cache. With collect, it gathers the oldest objects that are
// younger than after.
func (c *Culler) scan(ctx context.Context, collect bool, after *age) (survey, error) {
	var mu sync.Mutex
	oldest := table{least: c.MinTable}
	w := walk{visit: func(dir *disk.File, in *folder, name string, info disk.Info) error {
		c.beat()
		found := candidate{age{info.Atime, info.Ino}, in, name}
		if collect && !info.Pinned() && (after == nil || found.compare(*after) > 0) && !c.Backend.IsAttached(dir, name) {
			mu.Lock()
			defer mu.Unlock()
			oldest.offer(found)
		}
		return nil
	}}
	if err := w.run(ctx, c.Cache, ""); err != nil {
		return survey{}, err
	}
	return survey{usage.Amount{Bytes: w.bytes.Load(), Files: w.files.Load()}, w.volumes, oldest.sorted(), oldest.overflow}, nil
}

// isEmpty reports whether the volume called name holds folders and nothing else.
func (c *Culler) isEmpty(ctx context.Context, name string) bool {
	w := walk{visit: func(*disk.File, *folder, string, disk.Info) error { return unix.ENOTEMPTY }}
	return w.run(ctx, c.Cache, name) == nil && len(w.volumes) == 1 && w.volumes[0].files.Load() == 0
}
