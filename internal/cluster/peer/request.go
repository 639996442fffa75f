package peer

import (
	"errors"
	"math"
	"net/url"
	"strconv"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

const (
	// protocol is the path of each peer's URL. A release that changes what goes over the wire changes it too.
	protocol = "/v1"
	// MaxStripe is the most that a request can be for.
	MaxStripe  = 8 << 20
	maxVersion = 1024
	// maxQuery allows for three characters for each byte.
	maxQuery = 3*(unix.PathMax+maxVersion) + 256
	sumSize  = 8
)

// A File is one version of a file, by one of its names.
type File struct {
	Path    string
	Version string // see source.Attr.SharedVersion
	Linked  bool   // it has other names
}

// A Range is some bytes of a File.
type Range struct {
	File
	Off, Size int64
}

func (r Range) isValid() bool {
	return r.Path != "" && len(r.Path) <= unix.PathMax && source.ValidPath(r.Path) && r.Version != "" && len(r.Version) <= maxVersion &&
		0 < r.Size && r.Size <= MaxStripe && 0 <= r.Off && r.Off <= math.MaxInt64-2*MaxStripe
}

// A request asks a peer for a range.
type request struct {
	Range
	cluster string
	fill    bool // the peer is to fetch what it lacks
}

func (r request) query() string {
	return url.Values{
		"cluster": {r.cluster}, "path": {r.Path}, "version": {r.Version}, "linked": {strconv.FormatBool(r.Linked)},
		"fill": {strconv.FormatBool(r.fill)}, "off": {strconv.FormatInt(r.Off, 10)}, "size": {strconv.FormatInt(r.Size, 10)},
	}.Encode()
}

var errMalformed = errors.New("malformed request")

// parseRequest takes only what query writes, so each request has one spelling.
func parseRequest(query string) (request, error) {
	if len(query) > maxQuery {
		return request{}, errMalformed
	}
	// What any of these cannot parse comes out of r.query as something else.
	values, _ := url.ParseQuery(query)
	r := request{cluster: values.Get("cluster"), fill: values.Get("fill") == "true"}
	r.File = File{values.Get("path"), values.Get("version"), values.Get("linked") == "true"}
	r.Off, _ = strconv.ParseInt(values.Get("off"), 10, 64)
	r.Size, _ = strconv.ParseInt(values.Get("size"), 10, 64)
	if !r.isValid() || r.query() != query {
		return request{}, errMalformed
	}
	return r, nil
}

// newSum starts the checksum of the answer to a query, so that the answer to any other fails it.
func newSum(query string) *xxhash.Digest {
	sum := xxhash.New()
	_, _ = sum.WriteString(query) // never fails
	return sum
}
