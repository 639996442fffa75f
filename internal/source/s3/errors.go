package s3

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An answer is what the server has said of a request that failed.
type answer struct {
	status        int // 0 if it has said nothing
	code, message string
	region        string
}

func answerIn(err error) (a answer) {
	if _, ours := errors.AsType[credentialsError](err); ours {
		return a
	}
	if response, ok := errors.AsType[*smithyhttp.ResponseError](err); ok && response.Response != nil && response.Response.Response != nil {
		a.status, a.region = response.Response.StatusCode, response.Response.Header.Get("X-Amz-Bucket-Region")
	}
	if api, ok := errors.AsType[smithy.APIError](err); ok {
		a.code, a.message = api.ErrorCode(), api.ErrorMessage()
	}
	return a
}

func (a answer) String() string {
	return strings.TrimRight(fmt.Sprintf("%d %s: %s", a.status, a.code, a.message), ".: ")
}

// explain gives a failed request about key its errno and its reason. Only an answer about a key can mean "missing".
func explain(key string, err error) error {
	creds, noCreds := errors.AsType[credentialsError](err)
	switch a := answerIn(err); {
	case err == nil:
		return nil
	case errors.Is(err, context.Canceled):
		return context.Canceled
	case errors.Is(err, errNoToken):
		return err
	case noCreds:
		return source.Fail(unix.EACCES, "%v", creds)
	case a.status == 0:
		if sent, ok := errors.AsType[*url.Error](err); ok {
			err = sent.Err
		}
		return source.Fail(source.ErrAway, "no answer from the server: %v", err)
	case a.code == "NoSuchBucket":
		return source.Fail(source.ErrAway, "the bucket does not exist")
	case a.status == http.StatusNotFound:
		return unix.ENOENT
	case a.status == http.StatusPreconditionFailed:
		return unix.ESTALE
	case a.code == "InvalidObjectState":
		return source.Fail(unix.ENODATA, "%q is archived; restore it first, as with 'aws s3api restore-object'", key)
	case a.status == http.StatusForbidden, a.status == http.StatusUnauthorized, a.code == "ExpiredToken":
		return source.Fail(unix.EACCES, "permission denied for %q (%v)", key, a)
	case a.status < http.StatusMultipleChoices:
		return source.Fail(unix.EIO, "the answer for %q makes no sense: %v", key, err)
	default:
		return source.Fail(unix.EIO, "the request for %q failed (%v)", key, a)
	}
}

func explainListing(prefix string, err error) error {
	if err = explain(prefix, err); errors.Is(err, unix.ENOENT) {
		return source.Fail(source.ErrAway, "the bucket does not exist")
	}
	return err
}

var expectedRegion = regexp.MustCompile(`(?i)expecting ['"]([\w-]+)['"]|The ([\w-]+) location constraint`)

// regionIn returns the region that a failure shows the bucket to be in, or "".
func (b *Bucket) regionIn(ctx context.Context, err error) string {
	a := answerIn(err)
	if named := expectedRegion.FindStringSubmatch(a.message); a.region == "" && named != nil {
		return named[1] + named[2]
	} else if a.region != "" || a.status != http.StatusMovedPermanently && a.status != http.StatusBadRequest {
		return a.region
	}
	head, err := b.client.HeadBucket(ctx, &s3.HeadBucketInput{Bucket: &b.bucket})
	if err != nil {
		return answerIn(err).region
	}
	return aws.ToString(head.BucketRegion)
}
