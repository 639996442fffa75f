//go:build bench

package bench

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// A fleet is cold nodes on one store, each with a 2 ms mount of its own.
type fleet struct {
	t     *testing.T
	store string
	flags func() []string
	hook  spyfs.Hook
	nodes []*tk.Mount
	spies []*spyfs.FS
}

// peersOf returns the flags of members that are peers, with TLS.
func peersOf(t *testing.T) func() []string {
	t.Helper()
	etcd, ca := tk.NewEtcd(t, 1, nil), tk.NewCA(t)
	return func() []string { return append(ca.PeerFlags(), "--cluster=bench", "--etcd", etcd.URLs()) }
}

func (f *fleet) grow(count int) *fleet {
	f.t.Helper()
	for range count {
		spy := tk.NewSpy(f.t, f.store, spyfs.Options{Delay: slowDelay, Timeout: time.Second})
		spy.SetHook(f.hook)
		f.spies, f.nodes = append(f.spies, spy), append(f.nodes, mountOurs(f.t, source{ours: []string{spy.Dir}}, f.flags(), f.t.TempDir()))
	}
	if len(f.flags()) > 0 {
		tk.AwaitPeers(f.nodes...)
	}
	return f
}

// run has nodes do work at once.
func (f *fleet) run(work workload, nodes ...*tk.Mount) time.Duration {
	f.t.Helper()
	began := time.Now()
	var group errgroup.Group
	for _, m := range nodes {
		group.Go(func() error {
			_, err := work(context.Background(), m.Dir)
			return err
		})
	}
	tk.Check(f.t, group.Wait())
	for _, m := range nodes {
		peakMemory = max(peakMemory, m.PeakMemory())
	}
	return time.Since(began)
}

func (f *fleet) load() (bytes, requests int64) {
	for _, spy := range f.spies {
		bytes, requests = bytes+spy.BytesRead(), requests+spy.Count()
	}
	return bytes, requests
}

func (f *fleet) failures() (count int64) {
	for _, m := range f.nodes {
		count += m.Cluster().Peers.Failures
	}
	return count
}

func TestPeersFetchOnce(t *testing.T) {
	tk.NeedRoot(t)
	const nodes = 8
	store := newStore(t, bigSize, inFolders)
	lines := []string{"| Eight cold nodes read | How | Times fetched | Requests to the source | Requests that peers failed | Takes |", "|---|---|--:|--:|--:|--:|"}
	for _, data := range []struct {
		name string
		size int64
		work workload
	}{{"1 GiB", bigSize, sequential(bigSize, checkStamps)}, {"10,000 small files", inFolders * perFolder * smallSize, smallFiles(inFolders, 4, checkStamps)}} {
		for _, how := range []struct {
			name string
			read func(*fleet) time.Duration
		}{
			{"together", func(f *fleet) time.Duration { return f.run(data.work, f.grow(nodes).nodes...) }},
			{"one after another", func(f *fleet) (took time.Duration) {
				for _, m := range f.grow(nodes).nodes {
					took += f.run(data.work, m)
				}
				return took
			}},
			{"each as it joins", func(f *fleet) (took time.Duration) {
				for i := range nodes {
					took += f.run(data.work, f.grow(1).nodes[i])
				}
				return took
			}},
		} {
			t.Run(data.name+" "+how.name, func(t *testing.T) {
				f := &fleet{t: t, store: store, flags: peersOf(t)}
				took := how.read(f)
				bytes, requests := f.load()
				lines = append(lines, fmt.Sprintf("| %s | %s | %.3f | %s | %d | %.1f s |",
					data.name, how.name, float64(bytes)/float64(data.size), figure(float64(requests)), f.failures(), took.Seconds()))
			})
		}
	}
	publish(t, "peers", strings.Join(lines, "\n")+memoryLine())
}

// limited returns a hook that keeps the reads of all who share it to so many bytes a second. Each is of 128 KiB.
func limited(rate float64) spyfs.Hook {
	var mu sync.Mutex
	var free time.Time
	return func(op spyfs.Op, _ string) syscall.Errno {
		if op == spyfs.Read {
			mu.Lock()
			if time.Until(free) < 0 {
				free = time.Now()
			}
			free = free.Add(time.Duration(128 << 10 / rate * float64(time.Second)))
			due := free
			mu.Unlock()
			time.Sleep(time.Until(due))
		}
		return 0
	}
}

func TestPeersOnALimitedSource(t *testing.T) {
	tk.NeedRoot(t)
	const nodes, rate = 4, 25 * mib
	store := newStore(t, remoteSize, 0)
	var took [2]time.Duration
	for i, flags := range []func() []string{func() []string { return nil }, peersOf(t)} {
		f := (&fleet{t: t, store: store, flags: flags, hook: limited(rate)}).grow(nodes)
		took[i] = f.run(sequential(remoteSize, checkStamps), f.nodes...)
	}
	publish(t, "peers limited", fmt.Sprintf("With the source limited to 25 MiB/s in all, four cold nodes read 256 MiB in %.1f s as peers, and in %.1f s without: %.1f times sooner.",
		took[1].Seconds(), took[0].Seconds(), took[0].Seconds()/took[1].Seconds()))
	peakMemory = 0
}

func TestAPeerLeaves(t *testing.T) {
	tk.NeedRoot(t)
	f, work := (&fleet{t: t, store: newStore(t, bigSize, 0), flags: peersOf(t)}).grow(8), sequential(bigSize, checkStamps)
	f.run(work, f.nodes[0])
	before, _ := f.load()
	f.nodes[7].Stop()
	f.nodes = f.nodes[:7]
	tk.AwaitPeers(f.nodes...)
	f.run(work, f.nodes[1:4]...)
	after, _ := f.load()

	others := func() (cpu time.Duration) {
		for i, m := range f.nodes {
			if i != 4 {
				cpu += m.CPUTime()
			}
		}
		return cpu
	}
	serving, got := others(), f.nodes[4].Traffic().FromPeers
	well := f.run(work, f.nodes[4])
	serving, got = others()-serving, f.nodes[4].Traffic().FromPeers-got
	f.nodes[1].Signal(syscall.SIGSTOP)
	frozen := f.run(work, f.nodes[5])
	publish(t, "peers leaving", fmt.Sprintf("One of eight nodes reads 1 GiB, and another leaves. When three more read it, %.0f%% is fetched again.\n"+
		"A further node then reads it in %.1f s, which costs its peers %.1f s of CPU time for each GiB that they send. With one of them frozen, the next takes %.1f s.",
		100*float64(after-before)/bigSize, well.Seconds(), serving.Seconds()*bigSize/float64(got), frozen.Seconds()))
	peakMemory = 0
}

// flood asks a peer for the stripes of the big file over many connections, until ctx is done. One in ten reads no answer.
func flood(ctx context.Context, peerURL, version string, connections int) {
	var group sync.WaitGroup
	defer group.Wait()
	for i := range connections {
		group.Go(func() {
			client := &http.Client{Transport: new(http.Transport)}
			defer client.CloseIdleConnections()
			for ctx.Err() == nil {
				query := url.Values{
					"cluster": {"bench"}, "path": {"big"}, "version": {version}, "linked": {"false"},
					"fill": {"true"}, "off": {fmt.Sprint(rand.N(bigSize/mib) * mib)}, "size": {fmt.Sprint(mib)},
				}
				req, _ := http.NewRequestWithContext(ctx, http.MethodGet, peerURL+"?"+query.Encode(), nil) // the URL is sound
				if response, err := client.Do(req); err == nil {
					if i%10 == 0 {
						<-ctx.Done()
					}
					_, _ = io.Copy(io.Discard, response.Body) // the peer's own count says how much
					_ = response.Body.Close()
				}
			}
		})
	}
}

func TestAFloodedPeer(t *testing.T) {
	tk.NeedRoot(t)
	const connections, folders = 1000, 20
	store, etcd := newStore(t, bigSize, 2*folders), tk.NewEtcd(t, 1, nil)
	version := tk.Run(t, "stat", "--printf", "%s,%.9Y,%.9Z,%i,", store+"/big")
	lines := []string{"| `--max-memory` | It sends | Peak memory | Its own cold small files, alone | Meanwhile |", "|---|--:|--:|--:|--:|"}
	for _, memory := range []string{"512M", "64M"} {
		m := mountOurs(t, source{ours: []string{store}}, []string{"--cluster=bench", "--etcd", etcd.URLs(), "--peer-addr=127.0.0.1:0", "--max-memory", memory}, t.TempDir())
		local := func(first int) float64 { // in a process of its own, since this one is busy
			began := time.Now()
			tk.Shell(t, m.Dir, fmt.Sprintf("cat small/d{%04d..%04d}/* >/dev/null", first, first+folders-1))
			return folders * perFolder / time.Since(began).Seconds()
		}
		alone, peerURL := local(0), m.Cluster().Peers.URL
		ctx, cancel := context.WithCancel(t.Context())
		var group sync.WaitGroup
		group.Go(func() { flood(ctx, peerURL, version, connections) })
		began := time.Now()
		time.Sleep(5 * time.Second)
		meanwhile := local(folders)
		cancel()
		group.Wait()
		tk.Equal(t, "it has served the flood", m.Traffic().ToPeers > 0, true)
		lines = append(lines, fmt.Sprintf("| %s | %.0f MiB/s | %d MiB | %.0f/s | %.0f/s |", memory, float64(m.Traffic().ToPeers/mib)/time.Since(began).Seconds(), m.PeakMemory()/mib, alone, meanwhile))
		m.Stop()
	}
	publish(t, "peers flood", strings.Join(lines, "\n"))
}
