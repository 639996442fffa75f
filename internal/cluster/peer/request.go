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

// A Range is some bytes of one version of a file.
type Range struct {
	Path      string
	Version   string // see source.Attr.SharedVersion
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
		"cluster": {r.cluster}, "path": {r.Path}, "version": {r.Version}, "fill": {strconv.FormatBool(r.fill)},
		"off": {strconv.FormatInt(r.Off, 10)}, "size": {strconv.FormatInt(r.Size, 10)},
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
	r := request{Range: Range{Path: values.Get("path"), Version: values.Get("version")}, cluster: values.Get("cluster"), fill: values.Get("fill") == "true"}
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
