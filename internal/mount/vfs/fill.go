package vfs

import (
	"context"
	"errors"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// Here the mount fetches by itself, for the operator and ahead of programs.

// errUnsettled means that a file has changed too recently to be cached.
var errUnsettled = errors.New("it has just changed")

// withPath calls fn with the node at path under n. It holds a path lock for one step at a time.
func (n *Node) withPath(ctx context.Context, path string, fn func(*Node) error) error {
	if path == "" {
		return fn(n)
	} else if !n.at.IsFolder() {
		return unix.ENOTDIR
	}
	name, rest, _ := strings.Cut(path, "/")
	child, release, err := n.child(ctx, name, false)
	if err != nil {
		return err
	}
	defer release()
	return child.withPath(ctx, rest, fn)
}

// fill brings a range of n into the cache. The caller holds no path lock.
func (n *Node) fill(ctx context.Context, off, size int64, why content.Reason) error {
	return n.withContent(ctx, func(c *content.File) error { return c.Fill(ctx, off, size, why) })
}

// withContent calls fn with n open, if what that fetches can be stored. The caller holds no path lock.
func (n *Node) withContent(ctx context.Context, fn func(*content.File) error) error {
	if n.fs.isOffline() { // and to look would discard any data that is newer than the catalog
		return source.ErrAway
	}
	pathLock, err := n.fs.tree.LockPaths(ctx, n.at)
	if err != nil {
		return err
	}
	use, err := n.file.OpenCached(ctx, func() (use *coherence.Use, err error) {
		_, err = n.byName(ctx, n.opening(ctx, unix.O_RDONLY, func(look *coherence.Look) (err error) {
			use, err = n.file.Open(ctx, look, unix.O_RDONLY)
			return err
		}))
		return use, err
	})
	if pathLock.End(); err != nil {
		return err
	}
	defer func() { _ = use.Close(ctx) }() // it has written nothing
	if n.isUnsettled() {
		return errUnsettled
	}
	return fn(use.Content())
}

func (n *Node) isUnsettled() bool {
	version, _ := n.file.Version()
	return time.Until(version.Settles) > source.FineTick
}

// maxFetchedAgain bounds a range that is fetched again, most of which may never have been read.
const maxFetchedAgain = 256 << 20

// fetchAgainIfPostdated stores a range that was read too early for that, once the file has settled. To a
// clock of whole seconds, a date in the future looks like a change just now, and would after each mount.
func (n *Node) fetchAgainIfPostdated(off, size int64) {
	fs, id := n.fs, n.ID()
	version, _ := n.file.Version()
	if size == 0 || time.Until(version.Mtime.Time()) < time.Minute {
		return
	}
	fs.work.Go(func() {
		if tasks.Wait(fs.running.Done(), time.Until(version.Settles)) {
			return
		}
		fs.refetching.Lock()
		defer fs.refetching.Unlock()
		n, release := fs.Use(id)
		if n == nil {
			return
		}
		defer release()
		if n.file.Attr().SameVersion(version.Attr) && fs.Contents.Stores(n.path()) {
			_ = n.fill(fs.running, off, min(size, maxFetchedAgain), content.Ahead) // the next read will meet any error
		}
	})
}

// Cached describes what the cache has of a file.
type Cached struct {
	Size, Bytes      int64
	Pinned, Excluded bool
}

// Warm fetches a range of the file at path, which may be empty, and describes the file.
func (fs *FS) Warm(ctx context.Context, path string, off, size int64) (result Cached, err error) {
	for range staleTries {
		var settles time.Time
		err = fs.tree.Root().Value.withPath(ctx, path, func(n *Node) (err error) {
			if !n.file.Attr().IsRegular() {
				return errors.New("it is no regular file")
			}
			result, err = n.warm(ctx, path, off, size)
			version, _ := n.file.Version()
			settles = version.Settles
			return err
		})
		if !errors.Is(err, errUnsettled) && !errors.Is(err, errUnreachable) {
			break
		}
		tasks.Wait(ctx.Done(), time.Until(settles))
	}
	return result, err
}

func (n *Node) warm(ctx context.Context, path string, off, size int64) (result Cached, err error) {
	fs := n.fs
	if fs.Offline != nil {
		err = n.alignCatalog(ctx, path)
	}
	byName := fs.Offline != nil && n.file.Attr().HasOtherNames()
	switch result.Excluded = !fs.Contents.Stores(path); {
	case err != nil, size <= 0, result.Excluded:
	case byName:
		err = n.fillName(ctx, path, off, size)
	default:
		err = n.fill(ctx, off, size, content.Wanted)
	}
	attr := n.file.Attr()
	if result.Size = attr.Size; err == nil && byName {
		result.Bytes, result.Pinned, err = fs.Contents.Cached(path, attr)
	} else if err == nil {
		result.Bytes, result.Pinned, err = n.file.Stored()
	}
	return result, err
}
