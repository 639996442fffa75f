package peer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"sync/atomic"

	"golang.org/x/net/netutil"
)

// A Node is one member's end of all its exchanges with peers. It is safe for concurrent use.
type Node struct {
	cfg      Config
	url      url.URL
	listener net.Listener
	server   server
	// Requests that fill wait for those that do not, and so must not take all their connections.
	fills, probes *http.Transport
	ring          atomic.Pointer[ring]
	leftOut       map[string]bool // the URLs that SetMembers has last warned of
	source        sourcePace
	running       context.Context
	stop          context.CancelFunc

	sent, failures, refusals atomic.Int64
}

// Listen takes the address. The node has no peers until SetMembers, and answers none until Serve.
func Listen(cfg Config) (_ *Node, err error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	n := &Node{cfg: cfg, url: url.URL{Scheme: "http", Path: protocol}}
	var creds *credentials
	if cfg.HasTLS() {
		if creds, err = cfg.credentials(); err != nil {
			return nil, err
		}
	}
	listener, err := net.Listen("tcp", cfg.Addr)
	if err != nil {
		return nil, fmt.Errorf("--peer-addr: %w; give a free port on an address of this machine", err)
	}
	if n.url.Host, err = cfg.reachedBy(netip.MustParseAddrPort(listener.Addr().String())); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	n.server.init(n)
	// All the idle connections that peers keep to one node then leave it half of its own, on average.
	maxIdle := n.server.maxConns / 4
	n.listener, n.fills, n.probes = netutil.LimitListener(listener, n.server.maxConns), newTransport(creds, maxIdle), newTransport(creds, maxIdle)
	if creds != nil {
		n.url.Scheme, n.listener = "https", tls.NewListener(n.listener, creds.tlsConfig())
		// That costs only speed, so an expired certificate must not keep a machine from its files.
		if err := creds.check(n.url.Hostname()); err != nil {
			cfg.Log.Warn("peers will refuse --peer-cert; it must be from the CA, for both a server and a client, and for "+n.url.Hostname(), "cause", err)
		}
	}
	n.running, n.stop = context.WithCancel(context.Background())
	n.ring.Store(&ring{all: newMap(), others: newMap()})
	return n, nil
}

// reachedBy returns the HOST:PORT for the others to use.
func (c Config) reachedBy(bound netip.AddrPort) (_ string, err error) {
	host, _, _ := net.SplitHostPort(c.Addr) // Check has parsed it
	if !c.HasTLS() && !bound.Addr().IsLoopback() {
		return "", fmt.Errorf("--peer-addr: %s is no loopback address here; use 127.0.0.1", host)
	} else if bound.Addr().IsUnspecified() {
		if host, err = os.Hostname(); err != nil {
			return "", fmt.Errorf("--peer-addr: %w; give a host", err)
		}
	}
	return net.JoinHostPort(host, fmt.Sprint(bound.Port())), nil
}

// URL returns where the others reach the node. That is also its name on the ring, so a restart moves no stripe.
func (n *Node) URL() string { return n.url.String() }

// Close ends all requests, in both directions.
func (n *Node) Close() {
	n.stop()
	_ = n.listener.Close() // Serve may have closed it
	_ = n.server.http.Close()
	n.fills.CloseIdleConnections()
	n.probes.CloseIdleConnections()
}

// Status says how a node stands with its peers. Its JSON is part of "status --json".
type Status struct {
	URL      string    `json:"url"`
	Others   int       `json:"others"`
	Avoided  []Avoided `json:"avoided"`
	Failures int64     `json:"failures"` // requests that their owner has failed
	Refusals int64     `json:"refusals"` // requests whose owner had not got that version
}

// Avoided is a peer whose stripes come from the source for now.
type Avoided struct {
	URL    string `json:"url"`
	Reason string `json:"reason"`
}

// Status describes the node.
func (n *Node) Status() Status {
	r := n.ring.Load()
	s := Status{URL: n.URL(), Others: len(r.urls), Avoided: []Avoided{}, Failures: n.failures.Load(), Refusals: n.refusals.Load()}
	for _, other := range r.urls {
		if err := r.peers[other].asOwner.reason(); err != nil {
			s.Avoided = append(s.Avoided, Avoided{other, err.Error()})
		}
	}
	return s
}

// Sent returns how many bytes of files have gone to peers.
func (n *Node) Sent() int64 { return n.sent.Load() }
