package peer

import (
	"fmt"
	"math"
	"path"
	"strings"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

var sample = request{Range: Range{File: File{Path: "a/b c&d=\xff%2F", Version: "1,2.3,4.5,6,etag"}, Off: 1 << 40, Size: 1 << 20}, cluster: "test", fill: true}

// badQueries are each wrong in one way.
func badQueries() (queries []string) {
	for _, at := range []string{"", "/etc/passwd", "..", "../x", "a/../../x", "a/./b", "a//b", "a/", "a\x00b", strings.Repeat("a/", 2048) + "a"} {
		r := sample
		r.Path = at
		queries = append(queries, r.query())
	}
	for _, span := range [][2]int64{{-1, 1}, {0, 0}, {0, -1}, {0, MaxStripe + 1}, {math.MaxInt64, 1}, {1, math.MaxInt64}} {
		r := sample
		r.Off, r.Size = span[0], span[1]
		queries = append(queries, r.query())
	}
	good := sample.query()
	return append(queries, "", good+"&path=other", good+"&more=1", good+"%", good+strings.Repeat("v", maxVersion), strings.Replace(good, "off=", "off=%2B", 1),
		strings.Replace(good, "fill=true", "fill=1", 1), strings.Replace(good, "off=1", "off=99999999999999999999", 1))
}

func TestRequestsAreParsedStrictly(t *testing.T) {
	got, err := parseRequest(sample.query())
	tk.Check(t, err)
	tk.Equal(t, "the request", got, sample)
	for _, query := range badQueries() {
		if r, err := parseRequest(query); err == nil {
			t.Errorf("%q is taken for %+v", query, r)
		}
	}
}

// Releases that speak one protocol must agree on all of this.
func TestTheProtocolIsFixed(t *testing.T) {
	tk.Equal(t, "the query", protocol+"?"+sample.query(),
		"/v1?cluster=test&fill=true&linked=false&off=1099511627776&path=a%2Fb+c%26d%3D%FF%252F&size=1048576&version=1%2C2.3%2C4.5%2C6%2Cetag")
	tk.Equal(t, "the checksum", newSum(sample.query()).Sum64(), 16787893107452318655)
	n, owners := ringOf("1", "2", "3"), ""
	for stripe := range int64(32) {
		owners += n.ownerName(Range{File: File{Path: "f"}, Off: stripe * testStripe})
	}
	tk.Equal(t, "the owners", owners, "22331232313212331113331232113313")
	for stripe, owner := range owners {
		tk.Equal(t, "that of a hard link", n.ownerName(Range{File: File{fmt.Sprint(stripe), "f", true}, Off: int64(stripe) * testStripe}), string(owner))
	}
}

func FuzzParseRequest(f *testing.F) {
	for _, query := range append(badQueries(), sample.query()) {
		f.Add(query)
	}
	f.Fuzz(func(t *testing.T, query string) {
		r, err := parseRequest(query)
		if err != nil {
			return
		}
		if path.Join("/top", r.Path) != "/top/"+r.Path || strings.Contains(r.Path, "\x00") || len(r.Path) > 4096 {
			t.Errorf("the path %q is taken", r.Path)
		}
		if r.Off < 0 || r.Size < 1 || r.Size > 8<<20 || r.Off+r.Size < 0 {
			t.Errorf("%d bytes from %d are taken", r.Size, r.Off)
		}
		tk.Equal(t, "its one spelling", r.query(), query)
	})
}
