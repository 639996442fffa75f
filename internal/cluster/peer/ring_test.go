package peer

import (
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// ringOf returns the node on the first of some ports, with no listener.
func ringOf(ports ...string) *Node {
	n := &Node{cfg: Config{Stripe: testStripe}, url: url.URL{Scheme: "http", Host: "127.0.0.1:" + ports[0], Path: protocol}}
	n.ring.Store(&ring{all: newMap(), others: newMap()})
	var urls []string
	for _, port := range ports {
		urls = append(urls, "http://127.0.0.1:"+port+protocol)
	}
	n.SetMembers(urls)
	return n
}

func (n *Node) ownerName(r Range) string {
	if p, ours := n.owner(r); !ours {
		return p.url.Port()
	}
	return n.url.Port()
}

func TestOnlyTheStripesOfWhoLeavesMove(t *testing.T) {
	const stripes = 8000
	ports := strings.Fields("1 2 3 4 5 6 7 8")
	leaver, another, after := ringOf(ports...), ringOf(strings.Fields("8 7 6 5 4 3 2 1 1")...), ringOf(ports[1:]...)
	shares := map[string]int{}
	for i := range int64(stripes) {
		r := Range{File: File{Path: fmt.Sprint("f", i%100), Version: fmt.Sprint(i)}, Off: i / 100 * testStripe}
		owner := leaver.ownerName(r)
		shares[owner]++
		tk.Equal(t, "the owner of another part and version, to another member", another.ownerName(Range{File: File{Path: r.Path}, Off: r.Off + testStripe - 1}), owner)
		if heir, ours := leaver.owner(r); ours {
			owner = heir.url.Port()
		}
		tk.Equal(t, "the owner afterwards", after.ownerName(r), owner)
	}
	for _, port := range ports {
		if share := float64(shares[port]) / stripes * 8; share < 0.7 || share > 1.3 {
			t.Errorf("%s has %.2f times its share", port, share)
		}
	}
}

func TestMembersThatCannotBeTalkedToAreNoPeers(t *testing.T) {
	var log strings.Builder
	n := ringOf("1")
	n.cfg.Log = slog.New(slog.NewTextHandler(&log, nil))
	for range 2 {
		n.SetMembers([]string{
			"", "::", "https://127.0.0.1:2/v1", "http://127.0.0.1:3/v2", "http://192.0.2.1:4/v1", "http://node:5/v1", "http://me@127.0.0.1:6/v1",
			"http://127.0.0.1:7/v1?x", "http://[::1]:8/v1",
		})
	}
	tk.Equal(t, "warnings", strings.Count(log.String(), "is no peer of ours"), 7)
	tk.Equal(t, "the peers", strings.Join(n.ring.Load().urls, " "), "http://[::1]:8/v1")
}

func BenchmarkRingOfAThousand(b *testing.B) {
	var ports []string
	for port := range 1000 {
		ports = append(ports, fmt.Sprint(port))
	}
	for b.Loop() {
		ringOf(ports...)
	}
}
