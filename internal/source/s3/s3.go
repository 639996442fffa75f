// Package s3 is the read-only source for a prefix in an S3 bucket.
//
// The AWS SDK finds the settings and credentials, and retries throttling, 5xx and broken
// connections. docs/sources.md says how keys become paths.
package s3

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A Bucket is a prefix in a bucket, as a source.
type Bucket struct {
	client                *s3.Client
	place, bucket, prefix string
	payer                 types.RequestPayer
	folder                source.Attr // what every folder shows
	pulse                 source.Pulse
	weakETags             atomic.Bool                // no If-Match can succeed
	longSteps             *lru.Cache[string, string] // by their names
}

// A ConfigError is a mistake in the name or the options.
type ConfigError struct{ error }

func newBucket(ctx context.Context, name string, opts Options) (b *Bucket, err error) {
	now := source.TimeOf(time.Now())
	b = &Bucket{folder: source.Attr{
		Mode: unix.S_IFDIR | 0o555, Nlink: 1, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Atime: now, Mtime: now, Ctime: now,
	}}
	b.longSteps, _ = lru.New[string, string](4096) // it fails only for a size of 0
	if opts.RequesterPays {
		b.payer = types.RequestPayerRequester
	}
	if b.bucket, b.prefix, err = parseName(name); err == nil {
		b.client, b.place, err = opts.client(ctx)
	}
	if err != nil {
		return nil, cmp.Or(ctx.Err(), error(ConfigError{err}))
	}
	return b, nil
}

// Resume returns the source that info has described, without a request.
func Resume(ctx context.Context, name string, opts Options, info source.Info) (*Bucket, error) {
	b, err := newBucket(ctx, name, opts)
	if err != nil {
		return nil, err
	} else if b.Info().Identity != info.Identity {
		return nil, fmt.Errorf("source %s was at another endpoint", info.Name)
	}
	b.moveTo(info.Bookmark)
	return b, nil
}

func (b *Bucket) moveTo(region string) {
	b.client = s3.New(b.client.Options(), func(o *s3.Options) { o.Region = region })
}

// Connect checks that the source called name can be listed.
func Connect(ctx context.Context, name string, opts Options) (*Bucket, error) {
	b, err := newBucket(ctx, name, opts)
	if err != nil {
		return nil, err
	}
	if opts.Unattended {
		if err := b.Probe(ctx); source.IsOutage(err) {
			return nil, fmt.Errorf("source %s: %w", b.Info().Name, err)
		}
	}
	if !opts.Anonymous {
		if _, err := b.client.Options().Credentials.Retrieve(ctx); err != nil {
			return nil, cmp.Or(ctx.Err(), error(ConfigError{err}))
		}
	}
	top, err := b.locate(ctx)
	switch {
	case errors.Is(err, unix.EACCES):
		return nil, fmt.Errorf("source %s: %w; check the credentials, name a prefix that they may list, or give --requester-pays", b.Info().Name, err)
	case err != nil:
		return nil, fmt.Errorf("source %s: %w; check the name, --endpoint, --region and the credentials", b.Info().Name, err)
	case top.isEmpty() && b.prefix != "":
		return nil, fmt.Errorf("source %s: no key starts with %q; name a prefix that ends at a slash", b.Info().Name, b.prefix)
	}
	return b, nil
}

// Probe implements source.Source. Credentials may be lacking only because their issuer is away too.
// So without them, it sees whether the server answers at all.
func (b *Bucket) Probe(ctx context.Context) error {
	once := func(o *s3.Options) { o.Retryer = retryer(1) }
	_, err := b.ask(ctx, b.prefix, 1, nil, once)
	if _, noCreds := errors.AsType[credentialsError](err); noCreds {
		if _, unsigned := b.ask(ctx, b.prefix, 1, nil, once, func(o *s3.Options) { o.Credentials = nil }); unsigned != nil && answerIn(unsigned).status == 0 {
			err = unsigned
		}
	}
	switch a := answerIn(err); {
	case a.status == http.StatusTooManyRequests, a.code == "SlowDown":
		return nil
	case a.status >= http.StatusBadRequest && a.status < http.StatusInternalServerError && a.status != http.StatusRequestTimeout:
		return &source.Failure{Errno: unix.EACCES, Reason: explainListing(b.prefix, err).Error(), Refused: true}
	}
	return explainListing(b.prefix, err)
}

// locate lists the start of the top, and moves to the bucket's region if the answer names another.
func (b *Bucket) locate(ctx context.Context) (*page, error) {
	impatient := func(o *s3.Options) { o.Retryer = retryer(3) }
	top, err := b.ask(ctx, b.prefix, 1, nil, impatient)
	if region := b.regionIn(ctx, err); region != "" && region != b.client.Options().Region {
		b.moveTo(region)
		top, err = b.ask(ctx, b.prefix, 1, nil, impatient)
	}
	if err == nil && top.isEmpty() && top.next != nil {
		return b.firstPage(ctx, b.prefix, 1)
	}
	return top, explainListing(b.prefix, err)
}

// Info implements source.Source.
func (b *Bucket) Info() source.Info {
	name := strings.TrimSuffix(Scheme+b.bucket+"/"+b.prefix, "/")
	return source.Info{Name: name, Identity: b.place + "," + name, Bookmark: b.client.Options().Region, Immutable: true, Metered: true, ListsAttrs: true}
}

// Pulse implements source.Source.
func (b *Bucket) Pulse() *source.Pulse { return &b.pulse }

// Close implements source.Source.
func (*Bucket) Close() error { return nil }

// maxETag leaves room in the aux data.
const maxETag = 256

func (b *Bucket) attrOf(size int64, modified *time.Time, etag *string) source.Attr {
	attr := b.folder
	var changed source.Time
	if modified != nil { // a listing has milliseconds, and the answer to a HEAD has none
		changed.Sec = modified.Unix()
	}
	attr.Mode, attr.Size, attr.Blocks = unix.S_IFREG|0o444, size, (size+511)/512
	attr.Atime, attr.Mtime, attr.Ctime = changed, changed, changed
	if attr.ETag = strings.Trim(strings.TrimPrefix(aws.ToString(etag), "W/"), `"`); len(attr.ETag) > maxETag {
		attr.ETag = fmt.Sprintf("%x", sha256.Sum256([]byte(attr.ETag)))
	}
	return attr
}

// Top implements source.Source.
func (b *Bucket) Top(context.Context) (source.Object, error) { return &entry{bucket: b}, nil }

// Recover implements source.Source. An object has nothing but its key.
func (*Bucket) Recover(context.Context, source.ID) (source.Object, error) {
	return nil, unix.EOPNOTSUPP
}

// Statfs implements source.Source. A bucket has no size.
func (*Bucket) Statfs(context.Context) (unix.Statfs_t, error) {
	return unix.Statfs_t{Bsize: 4096, Frsize: 4096, Namelen: unix.NAME_MAX}, nil
}
