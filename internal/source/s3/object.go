package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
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
	*entry
	key   string
	attr  source.Attr
	start atomic.Pointer[[]byte] // the bytes that came with the open, until they have been read
}

func (e *entry) Open(ctx context.Context, path string, flags int) (source.File, error) {
	if flags&unix.O_ACCMODE != unix.O_RDONLY {
		return nil, unix.EROFS
	}
	o, err := e.object(ctx, path)
	if err != nil {
		return nil, err
	}
	if o.attr, err = e.bucket.head(ctx, o.key); err != nil && !errors.Is(err, source.ErrAway) && !errors.Is(err, unix.ENOENT) {
		return e.OpenReading(ctx, path, 1) // whose answer has a body, and so says why
	}
	return o, err
}

func (e *entry) object(ctx context.Context, path string) (*object, error) {
	e = e.at(path)
	key, onlyFolder, err := e.bucket.keyOf(ctx, e.path)
	if onlyFolder {
		err = unix.ELOOP
	}
	return &object{entry: e, key: key}, err
}

func (e *entry) OpenKnown(ctx context.Context, path string, attr source.Attr) (source.File, error) {
	o, err := e.object(ctx, path)
	o.attr = attr
	return o, err
}

func (e *entry) OpenReading(ctx context.Context, path string, size int) (source.File, error) {
	o, err := e.object(ctx, path)
	if err != nil {
		return nil, err
	}
	start := make([]byte, size)
	n, attr, err := o.get(ctx, start, 0, nil)
	if errors.Is(err, errNoSize) { // it is empty, say
		attr, err = e.bucket.head(ctx, o.key)
	}
	if o.attr, start = attr, start[:n]; err != nil && !errors.Is(err, errBroken) {
		return nil, err
	}
	o.start.Store(&start)
	return o, nil
}

func (o *object) Stat(context.Context, source.Freshness) (source.Attr, error) { return o.attr, nil }

func (*object) Locks(context.Context, bool) (*source.LockOwner, error) { return nil, source.ErrNoLocks }

func (o *object) ReadAt(ctx context.Context, p []byte, off int64) (n int, err error) {
	if off >= o.attr.Size {
		return 0, io.EOF
	}
	if start := o.start.Load(); start != nil && off < int64(len(*start)) {
		if n = copy(p, (*start)[off:]); off == 0 && n == len(*start) {
			o.start.Store(nil)
		}
		return n, nil
	}
	p = p[:min(int64(len(p)), o.attr.Size-off)]
	for try := 1; len(p) > 0; try++ {
		if n, err = o.getSame(ctx, p, off); n > 0 {
			return n, nil
		} else if !errors.Is(err, errBroken) || try == bodyTries || tasks.Wait(ctx.Done(), 50*time.Millisecond<<try) {
			break
		}
	}
	return 0, err
}

var (
	errBroken = source.Fail(unix.EIO, "the server's answer broke off")
	errNoSize = source.Fail(unix.EIO, "the server does not say how large an object is")
)

// getSame is get for this version alone.
func (o *object) getSame(ctx context.Context, p []byte, off int64) (int, error) {
	var match *string
	if o.attr.ETag != "" && !o.bucket.weakETags.Load() {
		match = new(`"` + o.attr.ETag + `"`)
	}
	n, got, err := o.get(ctx, p, off, match)
	if errors.Is(err, unix.ESTALE) && match != nil { // which is also the answer if the server's ETags are weak
		if now, headErr := o.bucket.head(ctx, o.key); headErr == nil && now.ETag == o.attr.ETag {
			o.bucket.weakETags.Store(true)
			n, got, err = o.get(ctx, p, off, nil)
		}
	}
	switch {
	case errors.Is(err, unix.ENOENT), errors.Is(err, errNoSize):
		return 0, unix.ESTALE
	case err != nil && !errors.Is(err, errBroken):
		return 0, err
	case got.Size != o.attr.Size && got.Size >= 0, got.ETag != o.attr.ETag && got.ETag != "" && o.attr.ETag != "",
		(got.ETag == "" || o.attr.ETag == "") && got.Mtime != o.attr.Mtime: // not every server honours If-Match
		return 0, unix.ESTALE
	}
	return n, err
}

// get reads a range, and describes the version that it is of. Its size is -1 if the server does not say.
func (o *object) get(ctx context.Context, p []byte, off int64, match *string) (int, source.Attr, error) {
	b := o.bucket
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	out, err := b.client.GetObject(ctx, &s3.GetObjectInput{
		Bucket: &b.bucket, Key: &o.key, Range: new(fmt.Sprintf("bytes=%d-%d", off, off+int64(len(p))-1)), IfMatch: match, RequestPayer: b.payer,
	})
	if answerIn(err).status == http.StatusRequestedRangeNotSatisfiable {
		return 0, source.Attr{}, errNoSize
	} else if err != nil {
		return 0, source.Attr{}, explain(o.key, err)
	}
	defer func() { _ = out.Body.Close() }()
	sent, size := aws.ToString(out.ContentRange), int64(-1)
	if !strings.HasPrefix(sent, fmt.Sprintf("bytes %d-", off)) && (sent != "" || off > 0) {
		return 0, source.Attr{}, source.Fail(unix.EIO, "the server ignores byte ranges for %q", o.key)
	} else if total, err := strconv.ParseInt(sent[strings.LastIndexByte(sent, '/')+1:], 10, 64); err == nil {
		size = total
	} else if sent == "" && out.ContentLength != nil {
		size = *out.ContentLength
	}
	if size >= 0 {
		p = p[:min(int64(len(p)), max(size-off, 0))]
	} else if !o.attr.IsRegular() { // this is its open
		return 0, source.Attr{}, errNoSize
	}
	defer time.AfterFunc(bodyLimit, cancel).Stop()
	n, err := io.ReadFull(b.pulse.Watch(out.Body), p)
	if err != nil {
		err = errBroken
	}
	return n, b.attrOf(size, out.LastModified, out.ETag), err
}
