package mount

import (
	"context"
	"os"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/delegation"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/evicts"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/peer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// DefaultRecheck is the default of ClusterConfig.Recheck.
const DefaultRecheck = time.Minute

// ClusterConfig says which cluster a mount is a member of.
type ClusterConfig struct {
	cluster.Config
	Delegations bool
	// Recheck is how long what a delegation covers goes without a look at the source.
	Recheck time.Duration
	// Peer has the address and the certificates to serve peers with. With no address, the mount has no peers.
	Peer peer.Config
}

// A member joins a mount to its cluster. A nil one is in none.
type member struct {
	*cluster.Member
	table     *delegation.Table
	delegates bool
	fs        *vfs.FS
	peers     *peer.Node       // nil unless it is one
	evicts    *evicts.Follower // likewise
	quit      chan struct{}    // nil until it has started
}

// newMember enters in fs what that needs of it. peers may be nil.
func newMember(cfg Config, mountpoint string, peers *peer.Node, fs *vfs.Config) *member {
	if cfg.Cluster == nil {
		return nil
	}
	joining := cfg.Cluster.Config
	host, _ := os.Hostname() // it is only for people to read
	joining.Log, joining.Self = cfg.Log, cluster.Description{Host: host, Mountpoint: mountpoint, Trusting: !cfg.Policy.CloseToOpen || cfg.MetaCache}
	if peers != nil {
		joining.Self.PeerURL = peers.URL()
	}
	m := &member{Member: cluster.New(joining), delegates: cfg.Cluster.Delegations, peers: peers}
	m.table = delegation.NewTable(m.Member)
	fs.Cluster, fs.Delegates, fs.Recheck = m.table, m.delegates, cfg.Cluster.Recheck
	return m
}

// start joins the cluster.
func (m *member) start(fs *vfs.FS, v *volume.Volume, mounted <-chan struct{}) error {
	if m == nil {
		return nil
	}
	if m.fs = fs; m.peers != nil {
		m.evicts = evicts.New(evicts.Config{
			Cluster: m.Name, Peers: m.peers, Evict: fs.EvictAll, LoadMark: inner.Of(v).EvictedMark, SaveMark: inner.Of(v).SetEvictedMark, Log: m.Log,
		})
	}
	// Until it is mounted, the kernel has nothing, and cannot be told anything.
	afterMounting := func(ctx context.Context, work func() error) error {
		select {
		case <-mounted:
			return work()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	err := m.Start(cluster.Handler{
		Ended: m.table.Ended,
		Receive: func(ctx context.Context, message cluster.Message) error {
			if m.table.Recall(message); len(message.Evict) == 0 {
				return m.evicts.Withhold(message)
			}
			return afterMounting(ctx, func() error { return m.evictHere(ctx, message) })
		},
		Missed: func(ctx context.Context) {
			if m.Self.Trusting {
				_ = afterMounting(ctx, func() error { fs.Distrust(); return nil }) // the next session would call this again
			}
		},
	})
	if err != nil {
		return err
	}
	m.quit = make(chan struct{})
	go m.table.Run(m.quit)
	if m.peers != nil {
		m.followMembers()
		go m.followEvicts(mounted)
	}
	if m.Self.Trusting {
		go m.distrustWhileOutOfTouch(mounted)
	}
	return nil
}

// distrustWhileOutOfTouch bounds for how long a member misses an evict that the others have made without it.
func (m *member) distrustWhileOutOfTouch(mounted <-chan struct{}) {
	for !tasks.Wait(m.quit, m.Lease) {
		if m.Session() == nil && tasks.Closed(mounted) {
			m.fs.Distrust()
		}
	}
}

func (m *member) status() *admin.Cluster {
	if m == nil {
		return nil
	}
	s := &admin.Cluster{Name: m.Name, InTouch: m.Session() != nil, Members: append([]cluster.Description{}, m.Members()...), Delegates: m.delegates, Counts: m.table.Counts()}
	if err := m.Trouble(); err != nil {
		s.Reason = err.Error()
	}
	if m.peers != nil {
		s.Peers = new(m.peers.Status())
	}
	return s
}

func (m *member) close() {
	if m != nil && m.quit != nil {
		m.table.AwaitIntents()
		close(m.quit)
		m.Close()
	}
}
