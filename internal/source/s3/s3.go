// Package s3 is the read-only source for a prefix in an S3 bucket.
//
// minio-go retries throttling, 5xx and broken connections, ten times with
// back-off. docs/sources.md says how keys become paths.
package s3

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A Bucket is a prefix in a bucket, as a source.
type Bucket struct {
	client         *minio.Core
	bucket, prefix string
	folder         source.Attr // what every folder shows
}

// A ConfigError is a mistake in the name or the options.
type ConfigError struct{ error }

// Connect checks that the source called name can be listed.
func Connect(ctx context.Context, name string, opts Options) (b *Bucket, err error) {
	now := source.TimeOf(time.Now())
	b = &Bucket{folder: source.Attr{
		Mode: unix.S_IFDIR | 0o555, Nlink: 1, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Atime: now, Mtime: now, Ctime: now,
	}}
	if b.bucket, b.prefix, err = parseName(name); err == nil {
		b.client, err = opts.client()
	}
	if err != nil {
		return nil, ConfigError{err}
	}
	switch found, err := b.hasPrefix(ctx, b.prefix); {
	case err != nil:
		return nil, fmt.Errorf("source %s: %w; check the name, --endpoint, --region and the credentials", b.Info().Name, err)
	case !found && b.prefix != "":
		return nil, fmt.Errorf("source %s: no key starts with %q; name a prefix that ends at a slash", b.Info().Name, b.prefix)
	}
	return b, nil
}

// Info implements source.Source.
func (b *Bucket) Info() source.Info {
	name := strings.TrimSuffix(Scheme+b.bucket+"/"+b.prefix, "/")
	return source.Info{Name: name, Identity: b.client.EndpointURL().Host + "," + name, Immutable: true}
}

// Close implements source.Source.
func (*Bucket) Close() error { return nil }

// explain gives a failed request its errno. Only an answer about a key can mean "missing".
func explain(err error) error {
	answer, answered := errors.AsType[minio.ErrorResponse](err)
	switch {
	case err == nil, errors.Is(err, context.Canceled):
		return err
	case !answered, answer.Code == minio.NoSuchBucket:
		return fmt.Errorf("%w: %s", source.ErrAway, err.Error())
	case answer.StatusCode == http.StatusNotFound:
		return unix.ENOENT
	case answer.StatusCode == http.StatusPreconditionFailed:
		return unix.ESTALE
	case answer.StatusCode == http.StatusForbidden, answer.StatusCode == http.StatusUnauthorized:
		return fmt.Errorf("%w (%s)", unix.EACCES, answer.Code)
	}
	return fmt.Errorf("%w (%d %s)", unix.EIO, answer.StatusCode, answer.Code)
}

func explainListing(err error) error {
	if err = explain(err); errors.Is(err, unix.ENOENT) {
		return source.ErrAway
	}
	return err
}

func (b *Bucket) attrOf(object minio.ObjectInfo) source.Attr {
	attr := b.folder
	// A listing has milliseconds, and the answer to a HEAD has none.
	changed := source.Time{Sec: object.LastModified.Unix()}
	attr.Mode, attr.Size, attr.Blocks = unix.S_IFREG|0o444, object.Size, (object.Size+511)/512
	attr.Atime, attr.Mtime, attr.Ctime, attr.ETag = changed, changed, changed, strings.Trim(object.ETag, `"`)
	return attr
}

func (b *Bucket) hasPrefix(ctx context.Context, prefix string) (bool, error) {
	for object := range b.client.ListObjectsIter(ctx, b.bucket, minio.ListObjectsOptions{Prefix: prefix, Recursive: true, MaxKeys: 1}) {
		return object.Err == nil, explainListing(object.Err)
	}
	return false, ctx.Err()
}

func (b *Bucket) head(ctx context.Context, path string) (source.Attr, error) {
	if !utf8.ValidString(path) || len(b.prefix+path) > maxKey {
		return source.Attr{}, unix.ENOENT
	}
	object, err := b.client.StatObject(ctx, b.bucket, b.prefix+path, minio.StatObjectOptions{})
	return b.attrOf(object), explain(err)
}

const maxKey = 1024

// Top implements source.Source.
func (b *Bucket) Top(context.Context) (source.Object, error) { return entry{bucket: b}, nil }

// Recover implements source.Source. An object has nothing but its key.
func (*Bucket) Recover(context.Context, source.ID) (source.Object, error) {
	return nil, unix.EOPNOTSUPP
}

// Statfs implements source.Source. A bucket has no size.
func (*Bucket) Statfs(context.Context) (unix.Statfs_t, error) {
	return unix.Statfs_t{Bsize: 4096, Frsize: 4096, Namelen: unix.NAME_MAX}, nil
}
