package peer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

const testStripe = 2 * store.Granule

// content is that of every file.
var content = tk.Bytes(1, testStripe)

type held struct{}

func (held) ReadChecked(p []byte, off int64) error {
	copy(p, content[off:])
	return nil
}

func (held) FirstPass() {}
func (held) End()       {}

// A testNode has a cache in memory, of the version "v".
type testNode struct {
	*Node
	t            *testing.T
	stored       sync.Map
	fills, reads atomic.Int64 // for peers, and of its own from the source
	onOpen       func()
	onFill       func() error
}

func listen(t *testing.T, cfg Config) *testNode {
	t.Helper()
	cfg.Addr, cfg.Cluster, cfg.Stripe, cfg.Memory, cfg.Log = "127.0.0.1:0", "test", testStripe, 64<<20, slog.New(slog.DiscardHandler)
	node, err := Listen(cfg)
	tk.Check(t, err)
	t.Cleanup(node.Close)
	return &testNode{Node: node, t: t, onOpen: func() {}, onFill: func() error { return nil }}
}

// connect has nodes serve each other.
func connect(nodes ...*testNode) {
	var urls []string
	for _, n := range nodes {
		urls = append(urls, n.URL())
	}
	for _, n := range nodes {
		n.SetMembers(urls)
		n.SetServing(true)
		n.Serve(Cache{Open: n.open, Fill: n.fill})
	}
}

func (n *testNode) open(_ context.Context, r Range) (Stored, error) {
	n.onOpen()
	if _, stored := n.stored.Load(r.Path); r.Version != "v" {
		return nil, ErrRefused
	} else if !stored {
		return nil, ErrMissing
	}
	return held{}, nil
}

func (n *testNode) fill(_ context.Context, r Range) error {
	n.fills.Add(1)
	err := n.onFill()
	if err == nil {
		n.stored.Store(r.Path, nil)
	}
	return err
}

// read reads a file whole, and reports whether a peer has served it.
func (n *testNode) read(path, version string) bool {
	p := make([]byte, 2*testStripe)
	got, err := n.Read(n.t.Context(), File{Path: path, Version: version}, p, 0, func(p []byte) (int, error) {
		n.reads.Add(1)
		return copy(p, content), nil
	})
	if err != nil && !errors.Is(err, store.ErrFromPeer) || string(p[:got]) != string(content) {
		n.t.Errorf("%s: %d bytes, not all as they should be, and error %v", path, got, err)
	}
	return err != nil
}

// paths returns count files that are ours, or that are not.
func (n *testNode) paths(count int, ours bool) (paths []string) {
	for i := 0; len(paths) < count; i++ {
		if _, is := n.owner(Range{File: File{Path: fmt.Sprint("d/", i)}}); is == ours {
			paths = append(paths, fmt.Sprint("d/", i))
		}
	}
	return paths
}

// bePatient keeps a busy machine from making a peer look slow.
func (n *testNode) bePatient() { n.source.took, n.source.at = time.Hour, time.Now().Add(time.Hour) }

func pair(t *testing.T) (reader, owner *testNode) {
	t.Helper()
	reader, owner = listen(t, Config{}), listen(t, Config{})
	reader.bePatient()
	return reader, owner
}

func TestRequestsForOneRangeShareAFill(t *testing.T) {
	const readers = 20
	reader, owner := pair(t)
	var asked atomic.Int64
	owner.onOpen = func() { asked.Add(1) }
	owner.onFill = func() error {
		tk.Eventually(t, "all have asked", func() bool { return asked.Load() >= readers })
		time.Sleep(100 * time.Millisecond)
		return nil
	}
	connect(reader, owner)
	var group sync.WaitGroup
	for range readers {
		group.Go(func() { reader.read(reader.paths(1, false)[0], "v") })
	}
	group.Wait()
	if fills := owner.fills.Load(); fills > 2 { // one may have been slow to join
		t.Errorf("%d fills", fills)
	}
	tk.Equal(t, "reads from the source", reader.reads.Load(), 0)
	tk.Equal(t, "bytes sent", owner.Sent(), readers*testStripe)
}

func TestAnOwnerAsksWhoWouldOwnItOtherwise(t *testing.T) {
	newcomer, former := pair(t)
	connect(newcomer, former)
	paths := newcomer.paths(2, true)
	former.stored.Store(paths[0], nil)
	tk.Equal(t, "what that has is served", newcomer.read(paths[0], "v"), true)
	tk.Equal(t, "what it lacks is", newcomer.read(paths[1], "v"), false)
	newcomer.source.begin()(true)
	tk.Equal(t, "what that has is served while the source fails", newcomer.read(paths[0], "v"), false)
	tk.Equal(t, "and once that has worked", newcomer.read(paths[0], "v"), true)
	tk.Equal(t, "its fills", former.fills.Load(), 0)
	tk.Equal(t, "failures and refusals", newcomer.Status().Failures+newcomer.Status().Refusals, 0)
}

func TestARefusalIsNoFailure(t *testing.T) {
	reader, owner := pair(t)
	connect(reader, owner)
	paths := reader.paths(40, false)
	tk.Equal(t, "another version is served", reader.read(paths[0], "other"), false)

	tk.Check(t, errors.Join(owner.Withhold(1, []string{"d"})(), owner.Withhold(2, []string{"c", "d"})()))
	owner.Release(1)
	tk.Equal(t, "it is served during the second evict", reader.read(paths[0], "v"), false)
	owner.Release(2)
	tk.Equal(t, "it is served after that", reader.read(paths[0], "v"), true)

	owner.SetMembers([]string{reader.URL(), "http://" + tk.FreeAddr(t) + protocol})
	for _, path := range paths[1:] {
		_, owns := owner.owner(Range{File: File{Path: path}})
		tk.Equal(t, "a member with another list fills it", reader.read(path, "v"), owns)
	}
	tk.Equal(t, "failures", reader.Status().Failures, 0)
	tk.Equal(t, "refusals", reader.Status().Refusals, reader.reads.Load())
}

func TestAnyEvictWithholdsAFileWithOtherNames(t *testing.T) {
	n := listen(t, Config{})
	connect(n)
	tk.Check(t, n.Withhold(1, []string{"elsewhere"})())
	_, err := n.server.withheld.enter(File{Path: "f", Linked: true})
	tk.Is(t, err, ErrRefused)
	_, err = n.server.withheld.enter(File{Path: "f"})
	tk.Check(t, err)
}

func TestAWithholdWaitsForFills(t *testing.T) {
	reader, owner := pair(t)
	filling := make(chan struct{})
	owner.onFill = func() error {
		close(filling)
		time.Sleep(100 * time.Millisecond)
		return nil
	}
	connect(reader, owner)
	path := reader.paths(1, false)[0]
	var group sync.WaitGroup
	defer group.Wait()
	group.Go(func() { reader.read(path, "v") })
	<-filling
	tk.Check(t, owner.Withhold(1, []string{""})())
	_, ended := owner.stored.Load(path)
	tk.Equal(t, "the fill has ended", ended, true)
}

func TestAPeerThatIsAlwaysALittleSlowIsAvoided(t *testing.T) {
	reader, owner := listen(t, Config{}), listen(t, Config{})
	owner.onFill = func() error { time.Sleep(900 * time.Millisecond); return nil }
	connect(reader, owner)
	reader.source.note(time.Millisecond)
	for _, path := range reader.paths(20, false) {
		reader.read(path, "v")
	}
	if waits := 20 - reader.reads.Load(); waits > 2 {
		t.Errorf("it is waited for %d times", waits)
	}
}

func answer(w http.ResponseWriter, query string, length int, body []byte) {
	sum := newSum(query)
	_, _ = sum.Write(content)
	w.Header().Set("Content-Length", strconv.Itoa(length))
	_, _ = w.Write(sum.Sum(body[:len(body):len(body)]))
}

func TestABadPeerCostsOneRequest(t *testing.T) {
	const whole = testStripe + sumSize
	for reason, bad := range map[string]http.HandlerFunc{
		"no answer in": func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		"no answer in ": func(w http.ResponseWriter, r *http.Request) {
			for w.Header().Set("Content-Length", strconv.Itoa(whole)); r.Context().Err() == nil; time.Sleep(50 * time.Millisecond) {
				_, _ = w.Write(content[:1])
				_ = http.NewResponseController(w).Flush()
			}
		},
		"EOF":                     func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"404 not found":           http.NotFound,
		"302 found":               func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/elsewhere", http.StatusFound) },
		"full":                    func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "full", http.StatusServiceUnavailable) },
		"length of 1099511627776": func(w http.ResponseWriter, r *http.Request) { answer(w, r.URL.RawQuery, 1<<40, content) },
		"length of 108":           func(w http.ResponseWriter, r *http.Request) { answer(w, r.URL.RawQuery, 108, content[:100]) },
		"length of -1":            func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(content) },
		"broke off":               func(w http.ResponseWriter, r *http.Request) { answer(w, r.URL.RawQuery, whole, content[:100]) },
		"checksum": func(w http.ResponseWriter, r *http.Request) {
			answer(w, r.URL.RawQuery, whole, tk.Bytes(2, testStripe))
		},
		"checksum ": func(w http.ResponseWriter, _ *http.Request) { answer(w, sample.query(), whole, content) },
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			var mended atomic.Bool
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if mended.Load() {
					answer(w, r.URL.RawQuery, whole, content)
				} else {
					bad(w, r)
				}
			}))
			t.Cleanup(server.Close)
			reader := listen(t, Config{})
			if reader.SetMembers([]string{server.URL + protocol}); !strings.HasPrefix(reason, "no answer") {
				reader.bePatient()
			}
			paths := reader.paths(10, false)
			for _, path := range append(paths, reader.paths(10, true)...) {
				tk.Equal(t, "it has served", reader.read(path, "v"), false)
			}
			tk.Equal(t, "requests that a reader waited for", reader.Status().Failures, 1)
			tk.Contains(t, reader.Status().Avoided[0].Reason, strings.TrimSpace(reason))
			mended.Store(true)
			tk.Eventually(t, "it serves again", func() bool { return reader.read(paths[0], "v") })
		})
	}
}

func TestAReaderThatGivesUpBlamesNobody(t *testing.T) {
	reader, owner := pair(t)
	ctx, cancel := context.WithCancel(t.Context())
	owner.onFill = func() error { cancel(); <-t.Context().Done(); return nil }
	connect(reader, owner)
	_, err := reader.Read(ctx, File{Path: reader.paths(1, false)[0], Version: "v"}, make([]byte, 10), 0, nil)
	tk.Is(t, err, context.Canceled)
	tk.Equal(t, "failures", reader.Status().Failures, 0)
}

// A gauge finds how many calls are under way at most.
type gauge struct {
	mu        sync.Mutex
	now, most int
}

func (g *gauge) pass() {
	g.add(1)
	defer g.add(-1)
	time.Sleep(10 * time.Millisecond)
}

func (g *gauge) add(n int) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.now += n
	g.most = max(g.most, g.now)
	return g.most
}

func TestWorkForPeersIsBounded(t *testing.T) {
	reader, owner := pair(t)
	var sending, filling gauge
	owner.onOpen, owner.onFill = sending.pass, func() error {
		for range 10 {
			filling.pass()
		}
		return nil
	}
	connect(reader, owner)
	var group sync.WaitGroup
	for _, path := range reader.paths(64, false) {
		group.Go(func() { reader.read(path, "v") })
	}
	group.Wait()
	tk.Equal(t, "reads from the source", reader.reads.Load(), 0)
	if sends, fills := sending.add(0), filling.add(0); sends*sendCost > 4<<20 || fills*testStripe > 4<<20 {
		t.Errorf("%d sends and %d fills at once, with 4 MiB for each kind", sends, fills)
	}
}

func TestConnectionsAreBounded(t *testing.T) {
	reader, owner := pair(t)
	connect(reader, owner)
	var conns []net.Conn
	for range owner.server.maxConns + 10 {
		conn, err := net.Dial("tcp", owner.url.Host)
		tk.Check(t, err)
		defer conn.Close()
		conns = append(conns, conn)
	}
	time.Sleep(200 * time.Millisecond)
	if taken := owner.server.conns.Load(); taken > int64(owner.server.maxConns) {
		t.Errorf("%d of %d connections are taken", taken, len(conns))
	}
	tk.Equal(t, "it serves once the silent ones are dropped", reader.read(reader.paths(1, false)[0], "v"), true)
}

func TestBadRequestsReachNoCache(t *testing.T) {
	owner := listen(t, Config{})
	owner.onOpen = func() { t.Error("the cache is asked") }
	connect(owner)
	status := func(method, url string, body io.Reader) int {
		req, err := http.NewRequest(method, url, body)
		tk.Check(t, err)
		response, err := newTransport(nil, 1).RoundTrip(req)
		tk.Check(t, err)
		defer response.Body.Close()
		return response.StatusCode
	}
	for _, query := range badQueries() {
		tk.Equal(t, query, status("GET", owner.URL()+"?"+query, nil), http.StatusBadRequest)
	}
	good := owner.URL() + "?" + sample.query()
	tk.Equal(t, "a POST", status("POST", good, nil), http.StatusBadRequest)
	tk.Equal(t, "a body", status("GET", good, strings.NewReader("body")), http.StatusBadRequest)
	tk.Equal(t, "a long header", status("GET", good+strings.Repeat("a", 2*maxQuery), nil), http.StatusRequestHeaderFieldsTooLarge)
	tk.Equal(t, "another protocol", status("GET", strings.Replace(good, protocol, "/v2", 1), nil), http.StatusNotFound)
	tk.Equal(t, "another cluster", status("GET", strings.Replace(good, "=test", "=other", 1), nil), http.StatusMisdirectedRequest)
}

func withTLS(trusted, issuer *tk.CA) Config {
	cert, key := issuer.Issue()
	return Config{CACert: trusted.File, Cert: cert, Key: key}
}

func TestOnlyTheCAsPeersGetInOrAreBelieved(t *testing.T) {
	ours, other := tk.NewCA(t), tk.NewCA(t)
	owner, friend, stranger := listen(t, withTLS(ours, ours)), listen(t, withTLS(ours, ours)), listen(t, withTLS(ours, other))
	connect(owner, friend, stranger)
	for _, n := range []*testNode{owner, friend, stranger} {
		n.bePatient()
	}
	for _, path := range stranger.paths(20, false) {
		tk.Equal(t, "the stranger is served", stranger.read(path, "v"), false)
	}
	for _, path := range friend.paths(40, false) {
		p, _ := friend.owner(Range{File: File{Path: path}})
		tk.Equal(t, "the friend is served", friend.read(path, "v"), p.url == owner.url)
	}
	tk.Contains(t, friend.Status().Avoided[0].Reason, "certificate")
	tk.Equal(t, "the stranger's fills", stranger.fills.Load(), 0)

	sent, r := owner.Sent(), request{Range: Range{File: File{Path: "d/anything", Version: "v"}, Size: 1}, cluster: "test"}
	owner.stored.Store(r.Path, nil)
	anonymous := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: friend.Node.fills.TLSClientConfig.RootCAs}}
	for _, scheme := range []string{"https", "http"} {
		if response, err := (&http.Client{Transport: anonymous}).Get(scheme + "://" + owner.url.Host + protocol + "?" + r.query()); err == nil {
			tk.Equal(t, "with no certificate", response.StatusCode, http.StatusBadRequest)
			tk.Check(t, response.Body.Close())
		}
	}
	tk.Equal(t, "bytes sent to those with no certificate", owner.Sent()-sent, 0)
}

func TestARenewedCertificateIsTakenUp(t *testing.T) {
	ca := tk.NewCA(t)
	cfg := withTLS(ca, ca)
	creds, err := cfg.credentials()
	tk.Check(t, err)
	names := func() string {
		creds.loaded = time.Time{}
		return strings.Join(creds.current().Leaf.DNSNames, "")
	}
	cert, key := ca.Issue("renewed")
	tk.WriteFile(t, cfg.Cert, tk.ReadFile(t, cert))
	tk.Equal(t, "with the old key", names(), "")
	tk.WriteFile(t, cfg.Key, tk.ReadFile(t, key))
	tk.Equal(t, "with both", names(), "renewed")
	tk.Check(t, creds.check("renewed"))
	tk.Contains(t, creds.check("another").Error(), "not another")
}
