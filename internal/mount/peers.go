package mount

import (
	"cmp"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/peer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// listenForPeers returns nil for a mount that has none.
func listenForPeers(cfg Config) (*peer.Node, error) {
	if cfg.Cluster == nil || cfg.Cluster.Peer.Addr == "" {
		return nil, nil
	}
	c := cfg.Cluster.Peer
	c.Cluster, c.Stripe, c.Memory, c.Log = cfg.Cluster.Name, int64(content.MaxFetch(cfg.Source.Info())), cmp.Or(cfg.MaxMemory, DefaultMaxMemory), cfg.Log
	return peer.Listen(c)
}

// ringRest is how many times as long as it took to make a ring the next must wait. When a thousand members start, that keeps it to a tenth of a core.
const ringRest = 10

// followMembers gives the peer node the members, now and at each change until the member quits.
func (m *member) followMembers() {
	update := func() (changed <-chan struct{}, took time.Duration) {
		began := time.Now()
		members, changed := m.LastKnown()
		urls := make([]string, len(members))
		for i, d := range members {
			urls[i] = d.PeerURL
		}
		m.peers.SetMembers(urls)
		return changed, time.Since(began)
	}
	changed, took := update()
	go func() {
		for ; !tasks.Wait(m.quit, min(ringRest*took, time.Second)); changed, took = update() {
			select {
			case <-changed:
			case <-m.quit:
			}
		}
	}()
}

// followEvicts has the member follow them in each of its sessions, until it quits.
func (m *member) followEvicts(mounted <-chan struct{}) {
	select {
	case <-mounted:
	case <-m.quit:
	}
	for pause := time.Duration(0); !tasks.Wait(m.quit, pause); pause = sessionPoll {
		if s := m.Session(); s != nil {
			m.evicts.Follow(s.Context(), s.EvictedAfter)
		}
	}
}

// catchUpPatience is how long a mount's start waits until it can serve, so that its peers do not take it for broken.
const sessionPoll, catchUpPatience = 200 * time.Millisecond, time.Second

// servePeers follows the mounting.
func (m *member) servePeers() {
	if m.Session() != nil {
		tasks.Wait(m.evicts.CaughtUp(), catchUpPatience)
	}
	m.peers.Serve(m.fs.PeerCache())
}
