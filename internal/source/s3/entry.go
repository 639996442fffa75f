package s3

import (
	"context"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An entry is a path in the bucket: an object, a folder or nothing.
type entry struct {
	readOnly
	bucket *Bucket
	path   string
}

func (e entry) Find(_ context.Context, path string) (source.Object, error) {
	e.path = source.Join(e.path, path)
	return e, nil
}

func (e entry) Stat(ctx context.Context, _ source.Freshness) (source.Attr, error) {
	b, path := e.bucket, e.path
	if path == "" {
		return b.folder, nil
	}
	attr, err := b.head(ctx, path)
	if err == nil && attr.Size > 0 || err != nil && !errors.Is(err, unix.ENOENT) || !utf8.ValidString(path) || len(b.prefix+path) >= maxKey {
		return attr, err
	}
	if found, listErr := b.hasPrefix(ctx, b.prefix+path+"/"); found || listErr != nil {
		return b.folder, listErr
	}
	return attr, err
}

func (e entry) List(ctx context.Context) (entries []source.Entry, _ error) {
	b, prefix := e.bucket, e.bucket.prefix
	if e.path != "" {
		prefix += e.path + "/"
	}
	at := map[string]int{}
	for object := range b.client.ListObjectsIter(ctx, b.bucket, minio.ListObjectsOptions{Prefix: prefix, FetchOwner: new(false)}) {
		if object.Err != nil {
			return nil, explainListing(object.Err)
		}
		name, isFolder := strings.CutSuffix(strings.TrimPrefix(object.Key, prefix), "/")
		attr := b.attrOf(object)
		if isFolder {
			attr = b.folder
		}
		listed := source.Entry{Name: name, Type: attr.Type(), Attr: &attr}
		// Of an object and a prefix with one name, the object wins unless it is empty.
		if i, taken := at[name]; taken && (attr.Size > 0 || isFolder && entries[i].Attr.Size == 0) {
			entries[i] = listed
		} else if !taken && source.ValidName(name) {
			at[name], entries = len(entries), append(entries, listed)
		}
	}
	return slices.Clip(entries), ctx.Err()
}

func (entry) Readlink(context.Context) (string, error) { return "", unix.EINVAL }

func (entry) Getxattr(context.Context, string) ([]byte, error) { return nil, unix.EOPNOTSUPP }

func (entry) Listxattr(context.Context) ([]string, error) { return nil, nil }

func (e entry) Access(ctx context.Context, mask uint32) error {
	attr, err := e.Stat(ctx, source.Fresh)
	if err == nil && attr.Mode&mask != mask {
		return unix.EACCES
	}
	return err
}

func (entry) Close() error { return nil }
