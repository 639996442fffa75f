package s3

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"unicode/utf8"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// maxKey is the longest key that S3 allows.
const maxKey = 1024

// An entry is a path in the bucket: an object, a folder or nothing. It is a source.MeteredObject.
type entry struct {
	readOnly
	bucket *Bucket
	path   string
	listed atomic.Pointer[page] // for the next List to start with
}

func (e *entry) at(path string) *entry {
	return &entry{bucket: e.bucket, path: source.Join(e.path, path)}
}

func (e *entry) Find(_ context.Context, path string) (source.Object, error) { return e.at(path), nil }

// Stat takes an object for a file, unless it is empty and its name is a folder's too.
func (e *entry) Stat(ctx context.Context, _ source.Freshness) (source.Attr, error) {
	b := e.bucket
	key, onlyFolder, err := b.keyOf(ctx, e.path)
	if err != nil || e.path == "" {
		return b.folder, err
	}
	attr := source.Attr{}
	if err = unix.ENOENT; !onlyFolder {
		attr, err = b.head(ctx, key)
	}
	if err == nil && attr.Size > 0 || errors.Is(err, source.ErrAway) || ctx.Err() != nil {
		return attr, err
	}
	switch found, listErr := e.firstPage(ctx, 1); {
	case listErr == nil && !found.isEmpty():
		return b.folder, nil
	case err == nil && errors.Is(listErr, unix.EACCES):
	case listErr != nil:
		return attr, listErr
	case err != nil && !errors.Is(err, unix.ENOENT):
		return b.statByListing(ctx, key, err)
	}
	return attr, err
}

// head gives ENOENT for a key that no object can have.
func (b *Bucket) head(ctx context.Context, key string) (source.Attr, error) {
	if len(key) > maxKey || key == "" {
		return source.Attr{}, unix.ENOENT
	}
	out, err := b.client.HeadObject(ctx, &s3.HeadObjectInput{Bucket: &b.bucket, Key: &key, RequestPayer: b.payer})
	switch {
	case answerIn(err).status == http.StatusBadRequest && !utf8.ValidString(key):
		return source.Attr{}, unix.ENOENT
	case err != nil:
		return source.Attr{}, explain(key, err)
	case out.ContentLength == nil:
		return b.statByListing(ctx, key, source.Fail(unix.EIO, "the server gives no size for %q", key))
	}
	return b.attrOf(*out.ContentLength, out.LastModified, out.ETag), nil
}

// statByListing follows a HEAD that failed with cause. Under a policy for one prefix, that is all that S3 says of a missing key.
func (b *Bucket) statByListing(ctx context.Context, key string, cause error) (source.Attr, error) {
	found, err := b.firstPage(ctx, key, 1)
	switch {
	case err != nil:
		return source.Attr{}, cause
	case found.isEmpty() || found.items[0].key != key || found.items[0].attr.IsDir():
		return source.Attr{}, unix.ENOENT
	}
	return found.items[0].attr, nil
}

func (e *entry) prefix(ctx context.Context) (string, error) {
	key, onlyFolder, err := e.bucket.keyOf(ctx, e.path)
	if !onlyFolder {
		key += "/"
	}
	return key, err
}

func (e *entry) firstPage(ctx context.Context, size int32) (*page, error) {
	prefix, err := e.prefix(ctx)
	if err != nil || len(prefix) > maxKey {
		return new(page), err
	}
	found, err := e.bucket.firstPage(ctx, prefix, size)
	if errors.Is(err, unix.EIO) && !utf8.ValidString(prefix) {
		return new(page), nil
	}
	return found, err
}

func (e *entry) StatFolder(ctx context.Context, listing bool) (source.Attr, error) {
	if e.path == "" {
		return e.bucket.folder, nil
	}
	size := int32(1)
	if listing {
		size = pageSize
	}
	found, err := e.firstPage(ctx, size)
	if err == nil && found.isEmpty() {
		return source.Attr{}, unix.ENOENT
	} else if listing {
		e.listed.Store(found)
	}
	return e.bucket.folder, err
}

func (e *entry) List(ctx context.Context) ([]source.Entry, error) {
	prefix, err := e.prefix(ctx)
	if err != nil {
		return nil, err
	}
	return e.bucket.list(ctx, prefix, e.listed.Swap(nil))
}

func (*entry) Readlink(context.Context) (string, error) { return "", unix.EINVAL }

func (*entry) Getxattr(context.Context, string) ([]byte, error) { return nil, unix.EOPNOTSUPP }

func (*entry) Listxattr(context.Context) ([]string, error) { return nil, nil }

func (e *entry) Access(ctx context.Context, mask uint32) error {
	attr, err := e.Stat(ctx, source.Fresh)
	if err == nil && attr.Mode&mask != mask {
		return unix.EACCES
	}
	return err
}

func (*entry) Close() error { return nil }
