// Package operator carries out what warm, evict, pin and status ask of a running
// mount. Package admin has the asking end.
package operator

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/fscache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An Operator answers for one mount.
type Operator struct {
	FS     *vfs.FS
	Client *fscache.Client
	Status func() admin.Status
	// EvictEverywhere is nil unless the mount is in a cluster.
	EvictEverywhere func(ctx context.Context, paths []string) error
	// Credentials returns the rights of another user who asks.
	Credentials func(unix.Ucred) *source.Credentials
}

func marshal[T admin.Status | admin.File | admin.Room | admin.Missing](result T) (string, error) {
	line, err := json.Marshal(result)
	return string(line), err
}

func pathsOf(req admin.Request) (paths []string, _ error) {
	for _, raw := range req.Paths {
		path := string(raw)
		if !source.ValidPath(path) {
			return nil, fmt.Errorf("%q is no path inside the mount: %w", path, unix.EINVAL)
		}
		paths = append(paths, path)
	}
	return paths, nil
}

// Answer carries out a line from the mount's socket.
func (o Operator) Answer(ctx context.Context, line string) (string, error) {
	var req admin.Request
	if err := json.Unmarshal([]byte(line), &req); err != nil {
		return "", fmt.Errorf("%w: %w", err, unix.EINVAL)
	}
	paths, err := pathsOf(req)
	if err != nil {
		return "", err
	}
	peer, stranger := control.Stranger(ctx)
	if stranger {
		ctx = source.As(ctx, o.Credentials(peer))
		if err := o.permit(ctx, req.Op, paths); err != nil {
			return "", err
		}
	}
	switch one := len(paths) == 1 && paths[0] != ""; {
	case req.Op == admin.OpStatus:
		status := o.Status()
		if stranger { // it may name another user's file
			status.LastSourceError = nil
		}
		return marshal(status)
	case req.Op == admin.OpRoom:
		room, err := admin.MeasureRoom(ctx, o.Client.Cache().Dir(), req.Size)
		if err != nil {
			return "", err
		}
		return marshal(room)
	case req.Op == admin.OpQuery && one:
		return o.warm(ctx, paths[0], 0, 0)
	case req.Op == admin.OpWarm && one && req.Off >= 0:
		return o.warm(ctx, paths[0], req.Off, req.Size)
	case req.Op == admin.OpSync && o.FS.Offline != nil:
		return "", errors.Join(o.FS.Offline.Sync(), o.Client.Cache().Sync())
	case req.Op == admin.OpSync:
		return "", o.Client.Cache().Sync()
	case (req.Op == admin.OpKeep || req.Op == admin.OpKeepAbove) && len(paths) == 1 && o.FS.Offline != nil:
		return "", o.FS.Offline.Keep(ctx, paths[0], req.Op == admin.OpKeepAbove)
	case req.Op == admin.OpMissing && len(paths) == 1 && o.FS.Offline != nil:
		first, found := o.FS.MissingOffline(ctx, paths[0])
		return marshal(admin.Missing{Found: found, Path: []byte(first)})
	case req.Op == admin.OpPin:
		return "", o.Client.Volume().Pin(paths...)
	case req.Op == admin.OpUnpin:
		return "", o.Client.Volume().Unpin(paths...)
	case req.Op == admin.OpEvict && o.EvictEverywhere != nil:
		return "", o.EvictEverywhere(ctx, paths)
	case req.Op == admin.OpEvict:
		for _, path := range paths {
			err = errors.Join(err, o.FS.Evict(ctx, path))
		}
		return "", err
	}
	return "", fmt.Errorf("no request %q for %d paths: %w", req.Op, len(paths), unix.EOPNOTSUPP)
}

// harmless are the requests that take nothing from anyone.
var harmless = []admin.Op{admin.OpQuery, admin.OpWarm, admin.OpSync, admin.OpKeep, admin.OpKeepAbove, admin.OpMissing}

// permit lets another user warm what the source lets that user read, and pin and evict what is that user's own.
func (o Operator) permit(ctx context.Context, op admin.Op, paths []string) error {
	top, err := o.FS.Source.Top(ctx)
	if err != nil {
		return err
	}
	defer source.Release(top)
	mask := uint32(unix.R_OK)
	if op == admin.OpKeepAbove {
		mask = unix.X_OK
	}
	for _, path := range paths {
		attr, err := source.At(ctx, top, path, func(found source.Object) (source.Attr, error) {
			if err := found.Access(ctx, mask); err != nil {
				return source.Attr{}, err
			}
			return found.Stat(ctx, source.Recent)
		})
		if err != nil {
			return err
		} else if !slices.Contains(harmless, op) && int(attr.UID) != source.CallerOf(ctx).Credentials.UID {
			return fmt.Errorf("only root and its owner may %s /%s: %w", op, path, unix.EPERM)
		}
	}
	return nil
}

func (o Operator) warm(ctx context.Context, path string, off, size int64) (string, error) {
	cached, err := o.FS.Warm(ctx, path, off, size)
	if err != nil {
		return "", err
	}
	return marshal(admin.File{Size: cached.Size, Cached: cached.Bytes, Pinned: cached.Pinned, Excluded: cached.Excluded})
}
