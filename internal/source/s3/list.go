package s3

import (
	"context"
	"iter"
	"net/url"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// pageSize is the most that S3 gives.
const pageSize = 1000

// A page is one answer to a LIST.
type page struct {
	items []item
	next  *string // nil on the last
}

// An item is an object, or a prefix that ends in a slash.
type item struct {
	key  string
	attr source.Attr
}

func (p *page) isEmpty() bool { return len(p.items) == 0 }

// ask returns the SDK's error. It always sends a delimiter, since a policy may insist on one.
func (b *Bucket) ask(ctx context.Context, prefix string, size int32, token *string, options ...func(*s3.Options)) (*page, error) {
	out, err := b.client.ListObjectsV2(ctx, &s3.ListObjectsV2Input{
		Bucket: &b.bucket, Prefix: &prefix, Delimiter: new("/"), MaxKeys: &size, ContinuationToken: token, RequestPayer: b.payer,
		EncodingType: types.EncodingTypeUrl, // XML cannot carry every key
	}, options...)
	if err != nil {
		return nil, err
	}
	p := new(page)
	add := func(sent *string, attr source.Attr) {
		key := aws.ToString(sent)
		if decoded, err := url.QueryUnescape(key); err == nil && out.EncodingType == types.EncodingTypeUrl {
			key = decoded
		}
		if strings.HasPrefix(key, prefix) {
			p.items = append(p.items, item{key, attr})
		}
	}
	for _, o := range out.Contents {
		add(o.Key, b.attrOf(aws.ToInt64(o.Size), o.LastModified, o.ETag))
	}
	for _, folder := range out.CommonPrefixes {
		add(folder.Prefix, b.folder)
	}
	if p.next = out.NextContinuationToken; !aws.ToBool(out.IsTruncated) {
		p.next = nil
	} else if aws.ToString(p.next) == aws.ToString(token) {
		return nil, errNoToken
	}
	return p, nil
}

var errNoToken = source.Fail(unix.EIO, "the server cuts a listing short, and does not say how to go on; it must know ListObjectsV2")

// firstPage returns the first that is not empty, or the last.
func (b *Bucket) firstPage(ctx context.Context, prefix string, size int32) (p *page, err error) {
	for token := (*string)(nil); ; token, size = p.next, pageSize {
		if p, err = b.ask(ctx, prefix, size, token); err != nil || !p.isEmpty() || p.next == nil {
			return p, explainListing(prefix, err)
		}
	}
}

// pages yields all pages, starting with first unless that is nil.
func (b *Bucket) pages(ctx context.Context, prefix string, first *page) iter.Seq2[*page, error] {
	return func(yield func(*page, error) bool) {
		p, err := first, error(nil)
		if p == nil {
			p, err = b.ask(ctx, prefix, pageSize, nil)
		}
		for yield(p, explainListing(prefix, err)) && err == nil && p.next != nil {
			p, err = b.ask(ctx, prefix, pageSize, p.next)
		}
	}
}

// list returns the entries of the folder whose keys start with prefix.
func (b *Bucket) list(ctx context.Context, prefix string, first *page) (entries []source.Entry, _ error) {
	at := map[string]int{}
	for p, err := range b.pages(ctx, prefix, first) {
		if err != nil {
			return nil, err
		}
		for _, it := range p.items {
			step, isFolder := strings.CutSuffix(it.key[len(prefix):], "/")
			if isFolder {
				it.attr = b.folder
			} else if step == "" && it.attr.Size == 0 { // the folder's marker
				continue
			}
			listed := source.Entry{Name: nameOf(step), Type: it.attr.Type(), Attr: &it.attr}
			i, taken := at[step]
			switch {
			case !taken:
				at[step], entries = len(entries), append(entries, listed)
			case entries[i].Type == listed.Type:
			case it.attr.Size == 0 && entries[i].Attr.Size == 0: // an empty object gives way to the folder
				entries[i].Type, entries[i].Attr = unix.S_IFDIR, &b.folder
			default:
				if !isFolder {
					entries[i] = listed
				}
				entries = append(entries, source.Entry{Name: nameOf(step + "/"), Type: unix.S_IFDIR, Attr: &b.folder})
			}
		}
	}
	return slices.Clip(entries), nil
}
