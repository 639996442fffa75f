package mount

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/delegation"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// Here an evict reaches all the members of a cluster, and the peers that were away for it.

// maxEvicted is how many paths fit one transaction.
const maxEvicted = cluster.MaxOps/4 - 1

// evict evicts paths on every member, this one too.
func (m *member) evict(ctx context.Context, paths []string) (err error) {
	for some := range slices.Chunk(paths, maxEvicted) {
		err = cmp.Or(err, m.evictSome(ctx, some))
	}
	return err
}

func (m *member) evictSome(ctx context.Context, paths []string) error {
	var message cluster.Message
	var scopes []delegation.Scope
	for _, at := range paths {
		message.Evict = append(message.Evict, []byte(at))
		scopes = append(scopes, delegation.Scope{Folder: store.FolderOf(at)}, delegation.Scope{Folder: at, Under: true})
	}
	// A holder that does not answer is waited out, which a member that is merely told need not be.
	change, err := m.table.Begin(ctx, false, scopes...)
	if err != nil {
		return fmt.Errorf("not every member has evicted it: %w", errors.Join(err, m.evictHere(ctx, message)))
	}
	defer change.End()
	noting, cancel := context.WithTimeout(ctx, m.Lease)
	defer cancel()
	message.Noted, err = change.Session().NoteEvicted(noting, paths)
	if slices.ContainsFunc(m.Members(), func(d cluster.Description) bool { return d.PeerURL != "" }) {
		err = cmp.Or(err, m.withhold(message.Evict), change.Tell(ctx, cluster.Message{Withhold: message.Evict}))
		if ctx.Err() != nil { // only the evict ends that
			ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), m.Lease)
			defer cancel()
		}
	}
	told := make(chan error, 1)
	go func() { told <- change.Tell(ctx, message) }()
	here := m.evictHere(ctx, message)
	if err = cmp.Or(<-told, err); err != nil {
		return fmt.Errorf("not every member has evicted it: %w", err)
	}
	return here
}

func (m *member) withhold(paths [][]byte) (err error) {
	for i := 0; i < len(paths) && m.peers != nil; i++ {
		err = errors.Join(err, m.peers.Withhold(string(paths[i])))
	}
	return err
}

func (m *member) evictHere(ctx context.Context, message cluster.Message) (err error) {
	for _, raw := range message.Evict {
		failure := m.evictPath(ctx, string(raw))
		if err = errors.Join(err, failure); failure == nil && m.peers != nil {
			m.peers.Release(string(raw))
		}
	}
	if err == nil {
		m.markEvicted(message.Noted)
	}
	return err
}

func (m *member) evictPath(ctx context.Context, path string) error {
	if !source.ValidPath(path) {
		return fmt.Errorf("%q is no path inside the mount", path)
	}
	return m.fs.Evict(ctx, path)
}

// An evictedMark is the revision in etcd up to which the volume has had all evicts. The volume keeps it.
type evictedMark struct {
	mu       sync.Mutex
	revision int64
	current  bool // no later evict can have been missed
	caughtUp tasks.Signal
}

// markEvicted follows an evict that a member has got as it was made.
func (m *member) markEvicted(revision int64) {
	mark := &m.evicted
	mark.mu.Lock()
	defer mark.mu.Unlock()
	if mark.current && revision > mark.revision {
		m.saveMarkLocked(revision)
	}
}

func (m *member) saveMarkLocked(revision int64) {
	m.evicted.revision = revision
	_ = inner.Of(m.volume).SetEvictedMark(fmt.Sprint(m.Name, " ", revision)) // or else the next start evicts more
}

func (m *member) setCurrent(current bool) {
	m.evicted.mu.Lock()
	defer m.evicted.mu.Unlock()
	m.evicted.current = current
	m.peers.SetServing(current)
	m.evicted.caughtUp.Broadcast()
}

// catchUpPatience is how long a mount's start waits for that, so that its peers are not refused at first.
const catchUpPatience = time.Second

func (m *member) awaitCaughtUp() {
	m.evicted.mu.Lock()
	caughtUp, current := m.evicted.caughtUp.Next(), m.evicted.current
	if m.evicted.mu.Unlock(); !current && m.Session() != nil {
		tasks.Wait(caughtUp, catchUpPatience)
	}
}

// catchUpOnEvicts has the member serve its peers in each session once it has made up for the evicts before that.
func (m *member) catchUpOnEvicts(mounted <-chan struct{}) {
	select {
	case <-mounted:
	case <-m.quit:
	}
	for pause := time.Duration(0); !tasks.Wait(m.quit, pause); pause = catchUpPatience / 5 {
		if s := m.Session(); s != nil && m.catchUp(s) == nil {
			m.setCurrent(true)
			<-s.Context().Done()
			m.setCurrent(false)
		}
	}
}

func (m *member) catchUp(s *cluster.Session) error {
	mark, err := inner.Of(m.volume).EvictedMark()
	if err != nil {
		return err
	}
	var after int64 // stays 0 for a volume that has not been in this cluster
	if text, ours := strings.CutPrefix(mark, m.Name+" "); ours {
		after, _ = strconv.ParseInt(text, 10, 64)
	}
	paths, now, err := s.EvictedAfter(s.Context(), after)
	if err != nil {
		return err
	} else if len(paths) > 0 {
		m.Log.Info("evicting what the cluster has evicted while this member was away", "paths", len(paths))
	}
	for _, path := range paths {
		if source.ValidPath(path) {
			err = cmp.Or(err, m.fs.Evict(s.Context(), path))
		}
	}
	if err == nil {
		m.evicted.mu.Lock()
		defer m.evicted.mu.Unlock()
		m.saveMarkLocked(now)
	}
	return err
}
