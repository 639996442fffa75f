// Package operator carries out what warm, evict, pin and status ask of a running
// mount. Package manage has the asking end.
package operator

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/manage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
)

// An Operator answers for one mount.
type Operator struct {
	FS     *vfs.FS
	Cache  *cache.Cache
	Status func() manage.Status
}

func marshal[T manage.Status | manage.File](result T) (string, error) {
	line, err := json.Marshal(result)
	return string(line), err
}

func pathsOf(req manage.Request) (paths []string, _ error) {
	for _, raw := range req.Paths {
		path := string(raw)
		if path != "" && (path == "." || !fs.ValidPath(strings.ToValidUTF8(path, "?")) || strings.Contains(path, "\x00")) {
			return nil, fmt.Errorf("%q is no path inside the mount: %w", path, unix.EINVAL)
		}
		paths = append(paths, path)
	}
	return paths, nil
}

// Answer carries out a line from the mount's socket.
func (o Operator) Answer(ctx context.Context, line string) (string, error) {
	var req manage.Request
	if err := json.Unmarshal([]byte(line), &req); err != nil {
		return "", fmt.Errorf("%w: %w", err, unix.EINVAL)
	}
	paths, err := pathsOf(req)
	if err != nil {
		return "", err
	}
	switch one := len(paths) == 1 && paths[0] != ""; {
	case req.Op == manage.OpStatus:
		return marshal(o.Status())
	case req.Op == manage.OpQuery && one:
		return o.warm(ctx, paths[0], 0, 0)
	case req.Op == manage.OpWarm && one && req.Off >= 0:
		return o.warm(ctx, paths[0], req.Off, req.Size)
	case req.Op == manage.OpSync:
		return "", o.Cache.Sync()
	case req.Op == manage.OpPin, req.Op == manage.OpUnpin:
		return "", o.FS.Contents.SetPinned(paths, req.Op == manage.OpPin)
	case req.Op == manage.OpEvict:
		for _, path := range paths {
			err = errors.Join(err, o.FS.Evict(ctx, path))
		}
		return "", err
	}
	return "", fmt.Errorf("no request %q for %d paths: %w", req.Op, len(paths), unix.EOPNOTSUPP)
}

func (o Operator) warm(ctx context.Context, path string, off, size int64) (string, error) {
	cached, err := o.FS.Warm(ctx, path, off, size)
	if err != nil {
		return "", err
	}
	return marshal(manage.File{Size: cached.Size, Cached: cached.Bytes, Pinned: cached.Pinned, Excluded: cached.Excluded})
}
