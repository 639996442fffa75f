package e2e

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// readsAround reads a file from start to end, and does something after the first MiB.
func readsAround(m *tk.Mount, name, data string, midway func()) {
	m.T.Helper()
	file, got := tk.Open(m.T, m.Path(name), os.O_RDONLY), make([]byte, len(data))
	_, err := io.ReadFull(file, got[:1<<20])
	tk.Check(m.T, err)
	midway()
	_, err = io.ReadFull(file, got[1<<20:])
	tk.Check(m.T, err)
	tk.SameBytes(m.T, name, got, []byte(data))
}

func failReads(spy *spyfs.FS, fail func() syscall.Errno) {
	spy.SetHook(func(op spyfs.Op, _ string) syscall.Errno {
		if op == spyfs.Read {
			return fail()
		}
		return 0
	})
}

func metric(t *testing.T, addr, name string) (value float64) {
	t.Helper()
	_, rest, _ := strings.Cut(scrape(t, addr), "\ncachefilesd_"+name+" ")
	_, err := fmt.Sscan(rest, &value)
	tk.Check(t, err)
	return value
}

func TestAPeerInTroubleFailsNoRead(t *testing.T) {
	for name, c := range map[string]struct {
		reason string
		// begin brings trouble on the second node, and returns what ends it.
		begin func(f *fleet) (end func())
	}{
		"killed": {"", func(f *fleet) func() {
			f.nodes[1].Kill()
			return func() { f.nodes[1].Start() }
		}},
		"stopped": {"no answer in", func(f *fleet) func() {
			f.nodes[1].Signal(unix.SIGSTOP)
			return func() { f.nodes[1].Signal(unix.SIGCONT) }
		}},
		"its source hangs": {"no answer in", func(f *fleet) func() { return f.spies[1].HoldReads() }},
		"its source fails": {"input/output error", func(f *fleet) func() {
			failReads(f.spies[1], func() syscall.Errno { return unix.EIO })
			return func() { f.spies[1].SetHook(nil) }
		}},
		"its disk is full": {"full", func(f *fleet) func() {
			tk.NeedRoot(f.t)
			dir := strings.TrimSuffix(f.nodes[1].CacheDir, "/root")
			tk.Shell(f.t, dir, "mount -o remount,size=200M $PWD; cat /dev/zero >other 2>/dev/null || true")
			return func() { tk.Check(f.t, os.Remove(dir+"/other")) }
		}},
	} {
		t.Run(name, func(t *testing.T) {
			addr := tk.FreeAddr(t) // since status would wait for a mount that is stopped
			f := newFleet(t).grow(1, spyfs.Options{}, "--metrics-addr", addr).grow(2, spyfs.Options{}, "--lease=1m")
			reader, end := f.nodes[0], func() {}
			readsAround(reader, "f", f.put("f", 48<<20), func() {
				end = sync.OnceFunc(c.begin(f))
				t.Cleanup(end)
			})
			tk.Equal(t, "peers that are avoided", metric(t, addr, "peers_avoided"), 1)
			tk.Contains(t, reader.Output(), "a peer has failed", c.reason)

			failures, shared := metric(t, addr, "peer_failures_total"), metric(t, addr, "bytes_from_peers_total")
			reader.Reads("g", f.put("g", sharedSize))
			tk.Equal(t, "further requests that a reader has waited for", metric(t, addr, "peer_failures_total")-failures, 0)
			tk.Equal(t, "the third node still serves", metric(t, addr, "bytes_from_peers_total") > shared, true)

			end()
			round := 0
			tk.Eventually(t, "it serves again", func() bool {
				round++
				reader.Reads(fmt.Sprint("h", round), f.put(fmt.Sprint("h", round), 10))
				return strings.Contains(reader.Output(), "a peer works again")
			})
		})
	}
}

func TestMembersJoinAndLeaveDuringARead(t *testing.T) {
	f := newFleet(t).grow(3, spyfs.Options{})
	data := f.put("f", 32<<20)
	readsAround(f.nodes[0], "f", data, func() {
		f.nodes[2].Stop()
		f.nodes = f.nodes[:2]
		f.grow(2, spyfs.Options{})
	})
	together(f.nodes, func(m *tk.Mount) { m.Reads("f", data) })
	atMost(t, "fetched", f.fetched(), len(data)+4<<20)
}

func TestTheLastKnownMembersServeWhileEtcdIsAway(t *testing.T) {
	f := newFleet(t).grow(3, spyfs.Options{})
	data := f.put("f", 12<<20)
	f.etcd.Server(0).Kill()
	for _, m := range f.nodes {
		tk.Eventually(t, "it has noticed", func() bool { return !m.Cluster().InTouch })
	}
	together(f.nodes, func(m *tk.Mount) { m.Reads("f", data) })
	tk.Equal(t, "fetched", f.fetched(), len(data))
}

func TestAStrangersCertificateSharesNothing(t *testing.T) {
	f := newFleet(t).grow(2, spyfs.Options{})
	cert, key := tk.NewCA(t).Issue()
	stranger := f.grow(1, spyfs.Options{}, "--peer-cert", cert, "--peer-key", key).nodes[2]
	data := f.put("f", sharedSize)
	for _, m := range f.nodes {
		m.Reads("f", data)
	}
	tk.Equal(t, "its traffic", stranger.Traffic(), tk.Traffic{FromSource: int64(len(data))})
	tk.Contains(t, tk.MustCLI(t, "status", "--cache-dir", f.nodes[0].CacheDir), stranger.Cluster().Peers.URL+" is avoided", "certificate")
}
