package e2e

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/fakes3"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// A fleet is members that are each other's peers, with TLS. Its tests run by themselves, since
// to a busy machine a peer is slow, and then the source serves.
type fleet struct {
	t     *testing.T
	store string
	etcd  *tk.Etcd
	ca    *tk.CA
	nodes []*tk.Mount
	spies []*spyfs.FS // of those that have one
}

func newFleet(t *testing.T) *fleet {
	t.Helper()
	return &fleet{t: t, store: tk.Scratch(t), etcd: tk.NewEtcd(t, 1, nil), ca: tk.NewCA(t)}
}

func (f *fleet) flags(more ...string) []string {
	return append(memberFlags(f.etcd.URLs(), f.ca.PeerFlags()...), more...)
}

// enter adds a mount, and waits until all know it.
func (f *fleet) enter(m *tk.Mount) *tk.Mount {
	f.nodes = append(f.nodes, m)
	tk.AwaitPeers(f.nodes...)
	return m
}

// grow adds count nodes, each with a way of its own to the store.
func (f *fleet) grow(count int, opts spyfs.Options, flags ...string) *fleet {
	f.t.Helper()
	for range count {
		spy := tk.NewSpy(f.t, f.store, opts)
		f.spies = append(f.spies, spy)
		f.enter(tk.NewMount(f.t, spy.Dir, f.flags(flags...)...))
	}
	return f
}

// put adds a file whose version has settled.
func (f *fleet) put(name string, size int) string {
	f.t.Helper()
	defer settled()
	return put(f.t, f.store+"/"+name, size)
}

// fetched returns how many bytes all the nodes have read from the store.
func (f *fleet) fetched() (total int) {
	for _, spy := range f.spies {
		total += int(spy.BytesRead())
	}
	return total
}

func (f *fleet) traffic() (total tk.Traffic) {
	for _, m := range f.nodes {
		own := m.Traffic()
		total = tk.Traffic{FromSource: total.FromSource + own.FromSource, FromPeers: total.FromPeers + own.FromPeers, ToPeers: total.ToPeers + own.ToPeers}
	}
	return total
}

// together has each of nodes do something at once.
func together(nodes []*tk.Mount, do func(*tk.Mount)) {
	var group sync.WaitGroup
	for _, m := range nodes {
		group.Go(func() { do(m) })
	}
	group.Wait()
}

// A dataSet is files by their names.
type dataSet map[string]string

func newDataSet(put func(name string, size int) string, large int) (set dataSet, size int) {
	set = dataSet{"set/large": put("set/large", large+12345), "set/empty": put("set/empty", 0), "set/é odd &=?#%": put("set/é odd &=?#%", 7)}
	for i := range 30 {
		name := fmt.Sprintf("set/d%d/f%02d", i%3, i)
		set[name] = put(name, 1000+i*999)
	}
	for _, data := range set {
		size += len(data)
	}
	return set, size
}

func (set dataSet) readBy(m *tk.Mount) {
	for name, data := range set {
		m.Reads(name, data)
	}
}

func TestAClusterFetchesEachByteOnce(t *testing.T) {
	const nodes, large = 3, 12 << 20
	for name, c := range map[string]struct {
		flags []string
		read  func(f *fleet, set dataSet)
	}{
		"together": {nil, func(f *fleet, set dataSet) { together(f.nodes, set.readBy) }},
		"in turn": {[]string{"--cache=always", "--read-only"}, func(f *fleet, set dataSet) {
			for _, m := range f.nodes {
				set.readBy(m)
			}
		}},
		// Fetches that spanned two stripes would have two owners wait for each other.
		"from an odd offset": {[]string{"--delegations"}, func(f *fleet, set dataSet) {
			together(f.nodes, func(m *tk.Mount) {
				file := tk.Open(f.t, m.Path("set/large"), os.O_RDONLY)
				tk.SameBytes(f.t, "the rest", []byte(readAt(f.t, file, granule+1, large)), []byte(set["set/large"][granule+1:]))
				set.readBy(m)
			})
		}},
		"by warm and pin": {nil, func(f *fleet, _ dataSet) {
			tk.MustCLI(f.t, "warm", f.nodes[0].Path("set"))
			before := f.fetched()
			together(f.nodes[1:], func(m *tk.Mount) { tk.MustCLI(f.t, "pin", m.Path("set")) })
			tk.Equal(f.t, "fetched after the first is warm", f.fetched()-before, 0)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t).grow(nodes, spyfs.Options{}, c.flags...)
			set, size := newDataSet(f.put, large)
			c.read(f, set)
			want := tk.Traffic{FromSource: int64(size), FromPeers: (nodes - 1) * int64(size), ToPeers: (nodes - 1) * int64(size)}
			tk.Equal(t, "the traffic", f.traffic(), want)
			together(f.nodes, func(m *tk.Mount) {
				m.Restart()
				set.readBy(m)
			})
			tk.Equal(t, "the traffic once each has its copy", f.traffic(), tk.Traffic{})
			tk.Equal(t, "fetched", f.fetched(), size)
		})
	}
}

// Each has more to fetch than its memory for that holds, and must still serve the other.
func TestNodesThatWarmAtOnceServeEachOther(t *testing.T) {
	const files, each = 16, 10 << 20
	f := newFleet(t).grow(2, spyfs.Options{Delay: time.Millisecond})
	for i := range 2 * files {
		f.put(fmt.Sprint(i%2, "/", i), each)
	}
	together(f.nodes, func(m *tk.Mount) { tk.MustCLI(t, "warm", m.Path(fmt.Sprint(slices.Index(f.nodes, m)))) })
	for _, m := range f.nodes { // half, unless this machine is so busy that a peer looks slow
		tk.Equal(t, "an eighth has come from the other", m.Traffic().FromPeers > files*each/8, true)
	}
}

func TestANewcomerGetsWhatTheOthersHaveRead(t *testing.T) {
	f := newFleet(t)
	set, size := newDataSet(f.put, 8<<20)
	for range 3 {
		set.readBy(f.grow(1, spyfs.Options{}).nodes[len(f.nodes)-1])
	}
	tk.Equal(t, "fetched", f.fetched(), size)
}

func TestAHitForAPeerCostsTheSourceNothing(t *testing.T) {
	f := newFleet(t).grow(3, spyfs.Options{})
	data := f.put("a/b/f", 40<<20)
	f.nodes[0].Reads("a/b/f", data)
	time.Sleep(1100 * time.Millisecond) // until no attribute is trusted
	owners, reader := f.spies[0].Count()+f.spies[1].Count(), f.spies[2].Count()
	f.nodes[2].Reads("a/b/f", data)
	tk.Equal(t, "requests by the owners", f.spies[0].Count()+f.spies[1].Count()-owners, 0)
	atMost(t, "requests by the reader", int(f.spies[2].Count()-reader), 20)
}

func TestPeersOnEachKindOfSource(t *testing.T) {
	const large = 20 << 20
	run := func(t *testing.T, f *fleet, put func(string, int) string, mount func() *tk.Mount) {
		set, size := newDataSet(put, large)
		for range 3 {
			f.enter(mount())
		}
		together(f.nodes, set.readBy)
		tk.Equal(t, "the traffic", f.traffic(), tk.Traffic{FromSource: int64(size), FromPeers: 2 * int64(size), ToPeers: 2 * int64(size)})
	}
	t.Run("local", func(t *testing.T) {
		f := newFleet(t)
		run(t, f, f.put, func() *tk.Mount { return tk.NewMount(t, f.store, f.flags("--offline")...) })
	})
	t.Run("sshfs and sftp", func(t *testing.T) {
		f, sshd := newFleet(t), tk.NewSSHD(t, 0)
		run(t, f, f.put, func() *tk.Mount {
			if len(f.nodes) == 0 {
				return tk.NewMount(t, "server:"+f.store, f.flags(sshd.Flag())...)
			}
			return tk.NewMount(t, tk.NewSSHFS(t, f.store).Dir, f.flags()...)
		})
	})
	t.Run("s3", func(t *testing.T) {
		f, s := newFleet(t), fakes3.New(t, 0)
		run(t, f, func(name string, size int) string {
			data := tk.Bytes(uint64(size), size)
			s.Put("top/"+name, data)
			return string(data)
		}, func() *tk.Mount { return s3Mount(t, s, f.flags("--cache=always")...) })
		atMost(t, "bytes that the server has sent", int(s.Down.Load()), large*110/100)
	})
}

func TestHolesAreNotSentBetweenPeers(t *testing.T) {
	f := newFleet(t)
	tk.Shell(t, f.store, "truncate -s 64M f; for at in 5 30000 64000; do head -c 3000 /dev/urandom | dd of=f bs=1K seek=$at conv=notrunc status=none; done; sleep 0.05")
	data := string(tk.ReadFile(t, f.store+"/f"))
	for range 3 {
		f.enter(tk.NewMount(t, f.store, f.flags()...))
	}
	together(f.nodes, func(m *tk.Mount) { m.Reads("f", data) })
	atMost(t, "bytes from peers", int(f.traffic().FromPeers), 2*3*granule)
	tk.Equal(t, "any came from peers", f.traffic().FromPeers > 0, true)
}

func TestPeersInStatusAndMetrics(t *testing.T) {
	addr := tk.FreeAddr(t)
	f := newFleet(t).grow(1, spyfs.Options{}, "--metrics-addr", addr).grow(1, spyfs.Options{})
	m := f.nodes[0]
	data := f.put("f", 16<<20)
	together(f.nodes, func(m *tk.Mount) { m.Reads("f", data) })
	own := m.Traffic()
	tk.Equal(t, "bytes from the source", own.FromSource, f.spies[0].BytesRead())
	tk.Equal(t, "bytes from either", own.FromSource+own.FromPeers, int64(len(data)))
	tk.Contains(t, tk.MustCLI(t, "status", "--cache-dir", m.CacheDir), "from peers", "to peers", "1, which reach us at https://127.0.0.1:")
	for name, want := range map[string]int64{"peers": 1, "peers_avoided": 0, "bytes_from_peers_total": own.FromPeers, "bytes_to_peers_total": own.ToPeers} {
		tk.Equal(t, name, int64(metric(t, addr, name)), want)
	}
}

func TestPeerFlags(t *testing.T) {
	src, dir, ca, nobody := tk.Scratch(t), tk.Scratch(t), tk.NewCA(t), "http://"+tk.FreeAddr(t)
	cert, key := ca.Issue()
	_, otherKey := ca.Issue()
	mount := func(flags ...string) []string {
		return append([]string{"mount", src, dir + "/m", "--cache-dir", dir + "/cache"}, memberFlags(nobody, flags...)...)
	}
	withTLS := func(flags ...string) []string { return mount(append(ca.PeerFlags(), flags...)...) }
	refuses(t, 2, []string{"mount", src, dir + "/m", "--peer-addr=127.0.0.1:0"}, "needs --cluster")
	for _, addr := range []string{":7070", "0.0.0.0:7070", "[::]:7070", "192.0.2.1:7070", "node1:7070", "127.0.0.1.example:7070"} {
		refuses(t, 2, mount("--peer-addr", addr), "would let anyone read")
	}
	for _, addr := range []string{"", "7070", "127.0.0.1", "127.0.0.1:70000", "http://127.0.0.1:7070"} {
		refuses(t, 2, mount("--peer-addr", addr), "is no HOST:PORT")
	}
	refuses(t, 2, mount("--peer-cert", cert), "need --peer-addr")
	refuses(t, 2, mount("--peer-addr=127.0.0.1:0", "--peer-cert", cert, "--peer-key", key), "give all of")
	refuses(t, 2, withTLS("--peer-cacert", dir+"/none"), "--peer-cacert", "no such file")
	refuses(t, 2, withTLS("--peer-cacert", key), "has no certificate")
	refuses(t, 2, withTLS("--peer-key", otherKey), "does not match")

	data := put(t, src+"/f", 10)
	m := tk.NewMount(t, src, memberFlags(nobody, append(ca.PeerFlags(), "--peer-cacert", tk.NewCA(t).File)...)...)
	m.Reads("f", data)
	tk.Contains(t, m.Output(), "peers will refuse --peer-cert", "unknown authority")
	taken, err := url.Parse(m.Cluster().Peers.URL)
	tk.Check(t, err)
	refuses(t, 1, mount("--peer-addr", taken.Host), "address already in use")
}

// With no TLS, the test can be a peer.
func TestARequestReachesNothingOutsideTheSource(t *testing.T) {
	top, outside := tk.Scratch(t), tk.Scratch(t)
	put(t, outside+"/secret", 10)
	data := put(t, top+"/src/d/f", 10)
	tk.Shell(t, top, "cp -p "+outside+"/secret .; cd src; ln -s "+outside+" out; ln -s "+outside+"/secret link; ln -s ../secret up; mkfifo fifo; cp d/f skipped")
	settled()
	m := tk.NewMount(t, top+"/src", memberFlags(tk.NewEtcd(t, 1, nil).URLs(), "--peer-addr=127.0.0.1:0", "--exclude=skipped")...)
	ask := func(path, named string, size int) (int, []byte) {
		query := url.Values{
			"cluster": {"test"}, "path": {path}, "version": {sharedVersion(t, named)}, "linked": {"false"},
			"fill": {"true"}, "off": {"0"}, "size": {fmt.Sprint(size)},
		}
		response, err := (&http.Client{Transport: new(http.Transport)}).Get(m.Cluster().Peers.URL + "?" + query.Encode())
		tk.Check(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		tk.Check(t, err)
		return response.StatusCode, body
	}
	status, body := ask("d/f", top+"/src/d/f", 10)
	tk.Equal(t, "a file inside", status == http.StatusOK && bytes.HasPrefix(body, []byte(data)), true)
	status, _ = ask("d/f", top+"/src/d/f", 11)
	tk.Equal(t, "past its end", status, http.StatusConflict)
	for path, want := range map[string]int{
		"../secret": http.StatusBadRequest, "d/../../secret": http.StatusBadRequest, "out/secret": http.StatusConflict, "link": http.StatusConflict,
		"up": http.StatusConflict, "fifo": http.StatusConflict, "d": http.StatusConflict, "skipped": http.StatusConflict,
	} {
		status, _ := ask(path, top+"/src/"+path, 1)
		tk.Equal(t, "the answer for "+path, status, want)
	}
}

func sharedVersion(t *testing.T, path string) string {
	t.Helper()
	return tk.Run(t, "stat", "-L", "--printf", "%s,%.9Y,%.9Z,%i,", path)
}

func TestTheReadersNodeChecksItsRights(t *testing.T) {
	tk.NeedRoot(t)
	f := newFleet(t).grow(2, spyfs.Options{AllowOther: true, ChecksRights: true}, "--allow-other", "--cache=always")
	data := f.put("f", 8<<20)
	tk.Shell(t, f.store, "chmod 600 f; chown 1001 f; sleep 0.05")
	catAs := func(user string, m *tk.Mount) string {
		return tk.Run(t, tk.Need(t, "setpriv"), "--reuid", user, "--regid", user, "--clear-groups", "sh", "-c", `cat $0 2>/dev/null || echo refused`, m.Path("f"))
	}
	tk.Equal(t, "its owner reads it", catAs("1001", f.nodes[0]) == data, true)
	tk.Equal(t, "what another gets", catAs("1002", f.nodes[1]), "refused\n")
	tk.Equal(t, "its owner reads it there too", catAs("1001", f.nodes[1]) == data, true)
	tk.Equal(t, "fetched", f.fetched(), len(data))
}

func TestRandomReadsThroughPeers(t *testing.T) {
	f := newFleet(t).grow(3, spyfs.Options{}, "--cache=none")
	data := f.put("f", 24<<20)
	together(f.nodes, func(m *tk.Mount) {
		file, random := tk.Open(t, m.Path("f"), os.O_RDONLY), rand.New(rand.NewPCG(uint64(slices.Index(f.nodes, m)), 0))
		for range 100 {
			off, size := random.IntN(len(data)), 1+random.IntN(3*granule)
			tk.SameBytes(t, fmt.Sprint("from ", off), []byte(readAt(t, file, off, size)), []byte(data[off:min(off+size, len(data))]))
		}
	})
	atMost(t, "fetched", f.fetched(), len(data))
}
