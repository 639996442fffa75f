package peer

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"
	"github.com/golang/groupcache/consistenthash"
)

// replicas is how many points each member has on the ring. Its share is then within about a tenth of the mean.
const replicas = 128

// A ring says who owns each stripe, for one list of members. It does not change.
type ring struct {
	urls        []string // of the others, in order
	peers       map[string]*peer
	all, others *consistenthash.Map
}

// A peer is another member. It outlasts changes of the ring.
type peer struct {
	url url.URL
	// How it has done when asked to fill, and when asked only for what it has. The second gets less time.
	asOwner, asFormerOwner standing
	paces                  [stages]pace
	lag                    lag
}

func (p *peer) standing(fill bool) *standing {
	if fill {
		return &p.asOwner
	}
	return &p.asFormerOwner
}

func newMap(urls ...string) *consistenthash.Map {
	m := consistenthash.New(replicas, func(key []byte) uint32 { return uint32(xxhash.Sum64(key)) })
	m.Add(slices.Sorted(slices.Values(urls))...) // where two have one point, the order decides
	return m
}

// SetMembers gives the node the URLs of the members. It leaves out those that it could
// not talk to: with another protocol, or with TLS where it has none or the reverse. Calls must not overlap.
func (n *Node) SetMembers(urls []string) {
	old, r, leftOut := n.ring.Load(), &ring{peers: map[string]*peer{}}, map[string]bool{}
	for _, text := range urls {
		switch u, err := url.Parse(text); {
		case text == "", text == n.URL(), r.peers[text] != nil, leftOut[text]:
		case err != nil, *u != (url.URL{Scheme: n.url.Scheme, Host: u.Host, Path: protocol}), u.Scheme == "http" && !isLoopback(u.Hostname()):
			if leftOut[text] = true; !n.leftOut[text] {
				n.cfg.Log.Warn("a member is no peer of ours, since it differs in its protocol or its use of TLS", "theirs", text, "ours", n.URL())
			}
		default:
			r.urls, r.peers[text] = append(r.urls, text), cmp.Or(old.peers[text], &peer{url: *u})
		}
	}
	n.leftOut = leftOut
	if slices.Sort(r.urls); !slices.Equal(r.urls, old.urls) {
		r.all, r.others = newMap(append([]string{n.URL()}, r.urls...)...), newMap(r.urls...)
		n.ring.Store(r)
	}
}

// ringName is the path, so that a new version takes the old one's place in a cache. But a cache has one copy for all
// the names of a file, so those must share their owners, or each of two would wait for the other's fetch.
func (f File) ringName() string {
	if f.Linked {
		return f.Version
	}
	return f.Path
}

// owner returns the peer that owns the stripe at which a range starts. If that is ours, it returns the one that would
// own it without us, or nil.
func (n *Node) owner(of Range) (_ *peer, ours bool) {
	r, key := n.ring.Load(), strconv.FormatInt(of.Off/n.cfg.Stripe, 10)+"/"+of.ringName()
	if p := r.peers[r.all.Get(key)]; p != nil {
		return p, false
	}
	return r.peers[r.others.Get(key)], true
}

// restOfStripe returns how many bytes there are from off to the end of its stripe.
func (n *Node) restOfStripe(off int64) int64 { return n.cfg.Stripe - off%n.cfg.Stripe }
