package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// In percent of a lease: how long a member acts on a heartbeat, and how long the others wait for it. That
	// allows for clocks that run at different rates, and leaves time to expel it within the lease.
	actingPercent, waitingPercent = 88, 92
	beatsPerLease                 = 4
	// keptFor is the long lease. Those who see a member die end it at once.
	keptFor = time.Hour
	// MaxOps is how many operations fit one transaction of an etcd with its default settings.
	MaxOps   = 128
	maxBytes = 1 << 20
)

// ErrEnded means that a session has ended, and all that it has registered with it.
var ErrEnded = errors.New("this member has lost its place in the cluster")

// An entry is a member's place on the roll.
type entry struct {
	Description
	Lease time.Duration    `json:"lease_ns"`
	Kept  clientv3.LeaseID `json:"kept"`
}

// patience is how long it takes until the member is sure to have stopped acting on a heartbeat.
func (e entry) patience() time.Duration { return e.Lease * waitingPercent / 100 }

// A Session is a member's time in the cluster under one ID.
type Session struct {
	ID string

	m          *Member
	live, kept clientv3.LeaseID
	running    context.Context
	end        context.CancelFunc
	until      atomic.Int64 // by Now, when it must stop acting
	serial     atomic.Uint64
	roster     roster
	box        mailbox
}

// Key returns the full name of one of the cluster's keys.
func (s *Session) Key(name string) string { return s.m.prefix + name }

// Put returns the operation that registers a key for as long as the session lasts.
func (s *Session) Put(key, value string) clientv3.Op {
	return clientv3.OpPut(key, value, clientv3.WithLease(s.kept))
}

// Unique returns a text that no session has had before.
func (s *Session) Unique() string { return fmt.Sprint(s.ID, "/", s.serial.Add(1)) }

// Left returns for how long the member may still act on what this session has registered. It does not block.
func (s *Session) Left() time.Duration { return max(time.Duration(s.until.Load())-Now(), 0) }

// Context ends with the session.
func (s *Session) Context() context.Context { return s.running }

// WhileInTouch returns a context that ends with the session, or once that has had no heartbeat for limit.
func (s *Session) WhileInTouch(limit time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(s.running)
	go func() {
		for !tasks.Wait(ctx.Done(), retryPause) {
			if Now()-(time.Duration(s.until.Load())-s.m.Lease*actingPercent/100) > limit {
				cancel()
			}
		}
	}()
	return ctx, cancel
}

// attempt makes one request.
func attempt[T any](ctx context.Context, m *Member, request func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), m.attemptLimit())
	defer cancel()
	return request(ctx)
}

func (m *Member) txn(ctx context.Context, conditions []clientv3.Cmp, ops ...clientv3.Op) (*clientv3.TxnResponse, error) {
	return attempt(ctx, m, func(ctx context.Context) (*clientv3.TxnResponse, error) {
		return m.client.Txn(ctx).If(conditions...).Then(ops...).Commit()
	})
}

func exists(key string) clientv3.Cmp { return clientv3.Compare(clientv3.CreateRevision(key), ">", 0) }

// whileLive returns the conditions that hold until etcd has ended either of the session's leases.
func (s *Session) whileLive() []clientv3.Cmp {
	return []clientv3.Cmp{exists(s.Key(livePrefix + s.ID)), exists(s.Key(keptPrefix + s.ID))}
}

// Do runs a transaction while the session is live, and repeats it until etcd answers. So it must do no harm twice.
func (s *Session) Do(ctx context.Context, ops ...clientv3.Op) (*clientv3.TxnResponse, error) {
	for {
		response, err := s.m.txn(ctx, s.whileLive(), ops...)
		switch {
		case err == nil && response.Succeeded:
			return response, nil
		case err == nil, errors.Is(err, rpctypes.ErrLeaseNotFound), s.running.Err() != nil:
			s.end()
			return nil, ErrEnded
		case isLasting(err):
			return nil, fmt.Errorf("etcd: %w", err)
		case tasks.Wait(ctx.Done(), retryPause/4):
			return nil, fmt.Errorf("etcd: %w", cmp.Or(s.m.Trouble(), err))
		}
	}
}

// isLasting reports whether a request would fail again.
func isLasting(err error) bool {
	return slices.ContainsFunc([]error{rpctypes.ErrRequestTooLarge, rpctypes.ErrTooManyOps, rpctypes.ErrNoSpace, rpctypes.ErrPermissionDenied},
		func(lasting error) bool { return errors.Is(err, lasting) })
}

// join starts a session, in place of the one before, which may be nil.
func (m *Member) join(ctx context.Context, last *Session) (*Session, error) {
	if err := m.connect(ctx); err != nil {
		return nil, err
	}
	if err := m.reach(ctx, m.client); err != nil {
		return nil, err
	}
	if last != nil {
		if err := last.leave(ctx); err != nil {
			return nil, err
		}
	}
	s := &Session{ID: rand.Text(), m: m}
	for lease, ttl := range map[*clientv3.LeaseID]time.Duration{&s.live: m.Lease, &s.kept: keptFor} {
		granted, err := attempt(ctx, m, func(ctx context.Context) (*clientv3.LeaseGrantResponse, error) {
			return m.client.Grant(ctx, int64(math.Ceil(ttl.Seconds())))
		})
		if err != nil {
			return nil, err
		}
		*lease = granted.ID
	}
	described, err := json.Marshal(entry{m.Self, m.Lease, s.kept})
	inner.Must(err)
	// Were the answer lost, the others would take it for a member that has died.
	_, err = m.txn(ctx, nil, clientv3.OpPut(s.Key(livePrefix+s.ID), "", clientv3.WithLease(s.live)), s.Put(s.Key(keptPrefix+s.ID), ""),
		clientv3.OpPut(s.Key(rollPrefix+s.ID), string(described)))
	if err != nil {
		return nil, err
	}
	s.running, s.end = context.WithCancel(ctx)
	return s, nil
}

// reach returns why no server can be reached. The client's own calls wait for one, and then say only that time has run out.
func (m *Member) reach(ctx context.Context, client *clientv3.Client) error {
	_, err := attempt(ctx, m, func(ctx context.Context) (*etcdserverpb.StatusResponse, error) {
		return etcdserverpb.NewMaintenanceClient(client.ActiveConnection()).Status(ctx, new(etcdserverpb.StatusRequest), grpc.WaitForReady(false))
	})
	if status.Code(err) == codes.Unavailable {
		return errors.New(status.Convert(err).Message())
	}
	return nil
}

// leave ends a session that acts on nothing any more.
func (s *Session) leave(ctx context.Context) error {
	_, err := s.m.strike(ctx, s.ID, s.kept)
	return err
}

// strike takes a member off the roll if conditions hold, and with it all that it has registered.
func (m *Member) strike(ctx context.Context, id string, kept clientv3.LeaseID, conditions ...clientv3.Cmp) (struck bool, _ error) {
	response, err := m.txn(ctx, conditions, clientv3.OpDelete(m.prefix+livePrefix+id), clientv3.OpDelete(m.prefix+keptPrefix+id), clientv3.OpDelete(m.prefix+rollPrefix+id))
	if err != nil || !response.Succeeded {
		return false, err
	}
	revoke := func(ctx context.Context) (done bool) {
		_, err := attempt(ctx, m, func(ctx context.Context) (*clientv3.LeaseRevokeResponse, error) { return m.client.Revoke(ctx, kept) })
		return err == nil || errors.Is(err, rpctypes.ErrLeaseNotFound) || isLasting(err)
	}
	if !revoke(ctx) { // nobody else will, and its intents would stand until that lease has run out
		go func() {
			for !tasks.Wait(m.running.Done(), time.Second) && !revoke(m.running) {
				continue
			}
		}()
	}
	return true, nil
}

// watch passes on the events under a prefix until the session ends. It first calls load, and again after
// it may have missed any. That returns the revision which it has read.
func (s *Session) watch(prefix string, load func() (int64, error), handle func(*clientv3.Event)) {
	for pause := time.Duration(0); !tasks.Wait(s.running.Done(), pause); pause = retryPause {
		revision, err := load()
		if err != nil {
			continue
		}
		ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(s.running))
		for response := range s.m.client.Watch(ctx, prefix, clientv3.WithPrefix(), clientv3.WithRev(revision+1)) {
			for _, event := range response.Events {
				handle(event)
			}
		}
		cancel()
	}
}
