package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const whoPrefix, livePrefix, keptPrefix, rollPrefix = "who/", "who/live/", "who/kept/", "who/roll/"

// A roster is what a session has seen of the members.
type roster struct {
	mu      sync.Mutex
	members map[string]*seen
	changed tasks.Signal
}

type seen struct {
	entry
	live, kept, onRoll bool
	expelling          bool
}

func (s *seen) isWhole() bool { return s.live && s.kept && s.onRoll }

func (r *roster) live() (all []Description) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, member := range r.members {
		if member.isWhole() {
			all = append(all, member.Description)
		}
	}
	slices.SortFunc(all, func(a, b Description) int {
		return cmp.Or(cmp.Compare(a.Host, b.Host), cmp.Compare(a.Mountpoint, b.Mountpoint))
	})
	return all
}

func parseEntry(value []byte) (e entry) {
	if json.Unmarshal(value, &e) != nil || e.Lease <= 0 {
		e.Lease = maxLease
	}
	return e
}

func (s *Session) watchRoster() {
	r := &s.roster
	s.watch(s.Key(whoPrefix), func() (int64, error) {
		response, err := s.m.txn(s.running, nil, clientv3.OpGet(s.Key(whoPrefix), clientv3.WithPrefix()))
		if err != nil {
			return 0, err
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.members = map[string]*seen{}
		s.m.known.Store(r)
		for _, kv := range response.Responses[0].GetResponseRange().Kvs {
			s.enterLocked(kv, true)
		}
		for id := range r.members {
			s.judgeLocked(id)
		}
		return response.Header.Revision, nil
	}, func(event *clientv3.Event) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if id := s.enterLocked(event.Kv, event.Type == clientv3.EventTypePut); event.Type == clientv3.EventTypeDelete {
			s.judgeLocked(id)
		}
	})
}

func (s *Session) enterLocked(kv *mvccpb.KeyValue, there bool) (id string) {
	r := &s.roster
	defer r.changed.Broadcast()
	defer s.m.knownChanged.Broadcast()
	kind, id, _ := strings.Cut(strings.TrimPrefix(string(kv.Key), s.Key(whoPrefix)), "/")
	member := r.members[id]
	if member == nil {
		member = new(seen)
		r.members[id] = member
	}
	switch whoPrefix + kind + "/" {
	case livePrefix:
		member.live = there
	case keptPrefix:
		member.kept = there
	case rollPrefix:
		if member.onRoll = there; there {
			member.entry = parseEntry(kv.Value)
		} else {
			s.box.left(id)
		}
	}
	if !member.live && !member.kept && !member.onRoll {
		delete(r.members, id)
	}
	return id
}

// judgeLocked has a member that can have no more heartbeats taken off the roll, once its last has run out.
// Any member may do that, and in a large cluster few get to.
func (s *Session) judgeLocked(id string) {
	r := &s.roster
	member := r.members[id]
	switch {
	case member == nil || member.isWhole() || member.expelling:
		return
	case id == s.ID:
		s.end()
		return
	}
	member.expelling = true
	e, spread := member.entry, rand.N(time.Duration(len(r.members))*time.Millisecond)
	go func() {
		for pause := e.patience() + spread; !tasks.Wait(s.running.Done(), pause); pause = time.Second {
			r.mu.Lock()
			gone := r.members[id] == nil
			if r.mu.Unlock(); gone {
				return
			} else if _, err := s.m.strike(s.running, id, e.Kept); err == nil {
				return
			}
		}
	}()
}

// LimboOps returns the operations whose answers [InLimbo] takes.
func (s *Session) LimboOps() []clientv3.Op {
	count := func(prefix string) clientv3.Op {
		return clientv3.OpGet(s.Key(prefix), clientv3.WithPrefix(), clientv3.WithCountOnly())
	}
	return []clientv3.Op{count(rollPrefix), count(keptPrefix)}
}

// InLimbo reports whether any member has lost its keys, and may yet act on them.
func InLimbo(answers []*etcdserverpb.ResponseOp) bool {
	return answers[0].GetResponseRange().Count != answers[1].GetResponseRange().Count
}

// AwaitNoLimbo waits until no member is in limbo.
func (s *Session) AwaitNoLimbo(ctx context.Context) error {
	for {
		changed := s.roster.changed.Next()
		if response, err := s.Do(ctx, s.LimboOps()...); err != nil || !InLimbo(response.Responses) {
			return err
		}
		select {
		case <-changed:
		case <-time.After(time.Second):
		case <-ctx.Done():
			return fmt.Errorf("a member has lost its keys in etcd, and may yet act on them: %w", ctx.Err())
		}
	}
}
