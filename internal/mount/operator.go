package mount

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/manage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// Status describes the mount.
func (m *Mount) Status() manage.Status {
	stats, pt := m.cache.Stats(), &m.fs.passthrough
	s := manage.Status{
		Mountpoint: m.path, Source: m.fs.source.Info().Name, CacheDir: m.cache.Dir(), Volume: m.volume.Key(),
		PID: os.Getpid(), CacheState: string(m.cache.State()),
		BytesFromCache: stats.HitBytes, BytesFromSource: stats.FetchedBytes, BytesStored: stats.StoredBytes, BytesDropped: stats.DroppedBytes,
		Misses: stats.Misses, Opens: m.fs.opens.Load(),
		Passthrough: pt.off == "", PassthroughOff: pt.off, PassthroughOpens: pt.opens.Load(), PassthroughFileBytes: pt.bytes.Load(),
	}
	if all := stats.HitBytes + stats.FetchedBytes; all > 0 {
		s.HitRatio = new(float64(stats.HitBytes) / float64(all))
	}
	return s
}

func marshal[T manage.Status | manage.File](result T, err error) (string, error) {
	if err != nil {
		return "", err
	}
	line, err := json.Marshal(result)
	return string(line), err
}

// answer carries out a line from the mount's socket.
func (m *Mount) answer(ctx context.Context, line string) (string, error) {
	var req manage.Request
	if err := json.Unmarshal([]byte(line), &req); err != nil {
		return "", fmt.Errorf("%w: %w", err, unix.EINVAL)
	}
	var paths []string
	for _, raw := range req.Paths {
		path := string(raw)
		if path != "" && (path == "." || !fs.ValidPath(strings.ToValidUTF8(path, "?")) || strings.Contains(path, "\x00")) {
			return "", fmt.Errorf("%q is no path inside the mount: %w", path, unix.EINVAL)
		}
		paths = append(paths, path)
	}
	switch one := len(paths) == 1 && paths[0] != ""; {
	case req.Op == manage.OpStatus:
		return marshal(m.Status(), nil)
	case req.Op == manage.OpQuery && one:
		return marshal(m.fs.warm(ctx, paths[0], 0, 0))
	case req.Op == manage.OpWarm && one && req.Off >= 0:
		return marshal(m.fs.warm(ctx, paths[0], req.Off, req.Size))
	case req.Op == manage.OpSync:
		return "", m.cache.Sync()
	case req.Op == manage.OpPin, req.Op == manage.OpUnpin:
		return "", m.fs.contents.SetPinned(paths, req.Op == manage.OpPin)
	case req.Op == manage.OpEvict:
		return "", m.fs.evict(paths)
	}
	return "", fmt.Errorf("no request %q for %d paths: %w", req.Op, len(paths), unix.EOPNOTSUPP)
}

// withPath is withName for a path from the folder dir.
func (fs *filesystem) withPath(ctx context.Context, dir *file, path string, fn func(f *file, path string, o *observation) error) error {
	name, rest, more := strings.Cut(path, "/")
	if !more {
		return fs.withName(ctx, link{dir: dir, name: name}, fn)
	}
	if next := fs.tree.enterKnown(dir, name); next != nil {
		defer fs.tree.leave(next)
		return fs.withPath(ctx, next, rest, fn)
	}
	return fs.withName(ctx, link{dir: dir, name: name}, func(next *file, _ string, _ *observation) error {
		if !next.isFolder {
			return unix.ENOTDIR
		}
		next.mu.Unlock()
		defer next.mu.Lock()
		return fs.withPath(ctx, next, rest, fn)
	})
}

// warm fetches a range of the file at path, which may be empty, and describes the file.
func (fs *filesystem) warm(ctx context.Context, path string, off, size int64) (result manage.File, err error) {
	for range 3 {
		var settles time.Time
		err = fs.withPath(ctx, fs.tree.root, path, func(f *file, path string, _ *observation) (err error) {
			if !f.version.IsRegular() {
				return errors.New("it is no regular file")
			}
			result = manage.File{Excluded: !fs.stores(path)}
			if size > 0 && !result.Excluded {
				err = fs.fill(ctx, f, path, off, size)
			}
			if settles, result.Size = f.version.Settles, f.version.Size; err == nil {
				result.Cached, result.Pinned, err = fs.contents.Held(fs.keyPath(f, path), f.version.Attr)
			}
			return err
		})
		if !errors.Is(err, errUnsettled) && !errors.Is(err, errReplaced) {
			break
		}
		tasks.Wait(ctx.Done(), time.Until(settles)+source.FineTick)
	}
	return result, err
}

// evict drops all that we and the kernel hold of what is at or under paths.
func (fs *filesystem) evict(paths []string) error {
	fs.metadata.Clear()
	fs.lastEdit.Store(fs.clock.Add(1))
	for _, path := range paths {
		top := fs.tree.find(path)
		known := fs.tree.subtree(top)
		for _, f := range known {
			fs.dropContent(f)
		}
		if top != nil && !top.isFolder {
			fs.contents.RetireIdle(path)
		} else if err := fs.contents.RetireUnder(path); err != nil {
			return err
		}
		for _, f := range known {
			for _, fc := range fs.tree.facesOf(f) {
				fs.send(notice{node: fc.id})
			}
			for _, n := range fs.tree.names(f) {
				fs.sendName(n.link)
			}
		}
		if i := strings.LastIndexByte(path, '/'); top == nil { // the kernel may trust that it is missing
			fs.sendName(link{dir: fs.tree.find(path[:max(i, 0)]), name: path[i+1:]})
		}
	}
	return nil
}

func (fs *filesystem) sendName(l link) {
	if l.dir != nil {
		for _, dir := range fs.tree.facesOf(l.dir) {
			fs.send(notice{node: dir.id, name: l.name})
		}
	}
}

func (fs *filesystem) dropContent(f *file) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.seen = time.Time{}
	f.pages++
	fs.unpin(f)
	if f.open == nil {
		f.cached = ""
	} else if !f.open.edits.dirty {
		f.open.content.Adopt(f.version)
	}
}
