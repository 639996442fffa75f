// Package status describes a cache and its mounts, for people and as JSON.
package status

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// A Report is the output of "status --json". Fields are only ever added.
type Report struct {
	Caches       []Cache        `json:"caches"`
	Mounts       []admin.Status `json:"mounts"`
	Paths        []admin.Total  `json:"paths"`
	KernelCaches []KernelCache  `json:"kernel_caches"`
	// SilentMounts are the mountpoints of those that have not answered in time, and so may be on any cache.
	SilentMounts []string `json:"silent_mounts"`
}

// Cache describes one cache root.
type Cache struct {
	Dir          string  `json:"dir"`
	Tag          string  `json:"tag"` // as its keeper has it; "" without one
	Exists       bool    `json:"exists"`
	UsedBytes    int64   `json:"used_bytes"`
	MaxSizeBytes int64   `json:"max_size_bytes"` // 0 for no cap
	Disk         Gauge   `json:"disk_bytes"`
	Inodes       Gauge   `json:"inodes"`
	NeedsCulling bool    `json:"needs_culling"`
	Stopped      bool    `json:"stopped"` // it stores nothing
	Keeper       *Keeper `json:"keeper"`

	closed bool // to this user
}

// A Gauge is one resource of the cache's filesystem, with its limits in percent.
type Gauge struct {
	Total int64 `json:"total"` // 0 if the filesystem does not count it
	Free  int64 `json:"free"`
	Run   int   `json:"run_percent"`
	Cull  int   `json:"cull_percent"`
	Stop  int   `json:"stop_percent"`
}

// Keeper is the process that culls.
type Keeper struct {
	PID    int  `json:"pid"`
	Daemon bool `json:"daemon"`
}

// describe looks at the cache in dir, and changes nothing. If a mount uses it, it may be another user's.
func describe(ctx context.Context, dir string, mounted bool) (c Cache, err error) {
	if c.Dir, err = filepath.Abs(dir); err != nil {
		return c, err
	}
	space, err := cachedir.Peek(c.Dir)
	if errors.Is(err, cachedir.ErrNoCache) {
		return c, nil
	} else if c.closed = errors.Is(err, fs.ErrPermission) && mounted; c.closed {
		c.Exists = true
		return c, nil
	} else if err != nil {
		return c, err
	}
	top, err := cachedir.OpenExisting(c.Dir)
	if err != nil {
		return c, err
	}
	defer top.Close()
	if c.Keeper, c.Tag = keeperOf(top); c.Keeper == nil && space.NeedsRecount() { // nobody has counted since a crash
		if space.Named.Bytes, err = admin.Allocated(ctx, top, false); err != nil {
			return c, err
		}
	}
	gauge := func(g cachedir.Gauge, unit int64, marks usage.Watermarks) Gauge {
		return Gauge{g.Total * unit, g.Free * unit, marks.Run, marks.Cull, marks.Stop}
	}
	c.Exists, c.UsedBytes, c.MaxSizeBytes = true, space.Used(), space.Limits.MaxSize
	c.Disk, c.Inodes = gauge(space.Blocks, space.BlockSize, space.Limits.Blocks), gauge(space.Files, 1, space.Limits.Files)
	c.NeedsCulling, c.Stopped = space.NeedsCulling(), space.Stopped()
	return c, nil
}

func keeperOf(top *disk.File) (_ *Keeper, tag string) {
	conn, err := control.Dial(top, layout.KeeperSocket)
	if err != nil {
		return nil, ""
	}
	defer func() { _ = conn.Close() }()
	k := &Keeper{PID: conn.PID()}
	if lock, err := top.Open(layout.KeeperLock, unix.O_RDONLY); err == nil {
		defer lock.Close()
		k.Daemon, _ = lock.ByteLocked(layout.DaemonByte) // if in doubt, it is shown as a mount
		raw, _ := lock.Xattr(layout.TagXattr)
		tag = string(raw)
	}
	return k, cmp.Or(tag, layout.DefaultTag)
}
