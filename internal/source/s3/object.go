package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// bodyTries is how often a read is tried whose answer breaks off at once.
	bodyTries = 5
	// bodyLimit ends an answer that has stalled. What has come of it is kept.
	bodyLimit = time.Minute
)

// An object is one version of a key. Once that is replaced, reads give ESTALE.
type object struct {
	entry
	attr source.Attr
}

func (e entry) Open(ctx context.Context, path string, flags int) (source.File, error) {
	if flags&unix.O_ACCMODE != unix.O_RDONLY {
		return nil, unix.EROFS
	}
	e.path = source.Join(e.path, path)
	attr, err := e.bucket.head(ctx, e.path)
	if err != nil {
		return nil, err
	}
	return &object{e, attr}, nil
}

func (o *object) Stat(context.Context, source.Freshness) (source.Attr, error) { return o.attr, nil }

func (*object) Locks(context.Context, bool) (*source.LockOwner, error) { return nil, source.ErrNoLocks }

func (o *object) ReadAt(ctx context.Context, p []byte, off int64) (n int, err error) {
	if off >= o.attr.Size {
		return 0, io.EOF
	}
	p = p[:min(int64(len(p)), o.attr.Size-off)]
	for try := 1; len(p) > 0; try++ {
		if n, err = o.get(ctx, p, off); n > 0 {
			return n, nil
		} else if !errors.Is(err, errBroken) || try == bodyTries || tasks.Wait(ctx.Done(), 50*time.Millisecond<<try) {
			break
		}
	}
	return 0, err
}

var errBroken = fmt.Errorf("the answer broke off: %w", unix.EIO)

func (o *object) get(ctx context.Context, p []byte, off int64) (int, error) {
	var opts minio.GetObjectOptions
	last := off + int64(len(p)) - 1
	opts.Set("Range", fmt.Sprintf("bytes=%d-%d", off, last))
	if o.attr.ETag != "" {
		opts.Set("If-Match", `"`+o.attr.ETag+`"`)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	body, info, header, err := o.bucket.client.GetObject(ctx, o.bucket.bucket, o.bucket.prefix+o.path, opts)
	if err = explain(err); errors.Is(err, unix.ENOENT) {
		return 0, unix.ESTALE
	} else if err != nil {
		return 0, err
	}
	defer func() { _ = body.Close() }()
	// Not every server honours those two headers.
	if got := o.bucket.attrOf(info); got.ETag != o.attr.ETag || got.ETag == "" && got.Mtime != o.attr.Mtime {
		return 0, unix.ESTALE
	}
	if sent := header.Get("Content-Range"); !strings.HasPrefix(sent, fmt.Sprintf("bytes %d-", off)) && (sent != "" || off > 0) {
		return 0, fmt.Errorf("the server ignores byte ranges: %w", unix.EIO)
	}
	defer time.AfterFunc(bodyLimit, cancel).Stop()
	n, err := io.ReadFull(body, p)
	if err != nil {
		return n, errBroken
	}
	return n, nil
}
