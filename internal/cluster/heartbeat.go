package cluster

import (
	"cmp"
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// serve keeps the session going until it ends.
func (s *Session) serve() {
	var work tasks.Group
	work.Go(s.watchRoster)
	work.Go(s.watchBox)
	var leases renewer
	renewed := Now()
	for pause := time.Duration(0); !tasks.Wait(s.running.Done(), pause); {
		sent := Now()
		err := leases.renew(s, s.live)
		if err == nil && sent-renewed > keptFor/10 {
			if err = leases.renew(s, s.kept); err == nil {
				renewed = sent
			}
		}
		if err == nil {
			err = s.beat()
		}
		if errors.Is(err, ErrEnded) || errors.Is(err, rpctypes.ErrLeaseNotFound) {
			s.m.Log.Warn("the cluster has taken this member for dead; it joins again")
			s.end()
		} else if pause = s.m.Lease/beatsPerLease - (Now() - sent); err == nil {
			s.m.note(nil)
		} else if pause = retryPause / 2; s.Left() == 0 && s.running.Err() == nil {
			s.m.note(cmp.Or(s.m.reach(s.running, s.m.client), err))
		}
	}
	s.until.Store(0)
	<-work.Idle()
}

// A renewer keeps leases alive over one stream, since the client logs in again for each that it opens.
type renewer struct {
	stream etcdserverpb.Lease_LeaseKeepAliveClient // nil after a failure, so that the next goes to another server
	cancel context.CancelFunc
}

func (r *renewer) renew(s *Session, lease clientv3.LeaseID) (err error) {
	var ctx context.Context
	if r.stream == nil {
		ctx, r.cancel = context.WithCancel(clientv3.WithRequireLeader(s.running))
	}
	limit := time.AfterFunc(s.m.attemptLimit(), r.cancel)
	defer func() {
		if !limit.Stop() || err != nil {
			r.cancel()
			r.stream = nil
		}
	}()
	if r.stream == nil {
		if r.stream, err = etcdserverpb.NewLeaseClient(s.m.client.ActiveConnection()).LeaseKeepAlive(ctx); err != nil {
			return err
		}
	}
	_ = r.stream.Send(&etcdserverpb.LeaseKeepAliveRequest{ID: int64(lease)}) // Recv has the reason
	response, err := r.stream.Recv()
	if status.Code(err) == codes.Canceled {
		return errors.New("no answer")
	} else if err == nil && response.TTL <= 0 {
		return ErrEnded
	}
	return rpctypes.Error(err)
}

// beat is a heartbeat. A leader that has been deposed may still answer a keep-alive, but not this.
func (s *Session) beat() error {
	sent := Now()
	response, err := s.m.txn(s.running, s.whileLive(), clientv3.OpGet(s.inbox(s.ID), clientv3.WithPrefix()))
	if err != nil {
		return err
	} else if !response.Succeeded {
		return ErrEnded
	}
	for _, kv := range response.Responses[0].GetResponseRange().Kvs {
		if answered := s.receive(string(kv.Key), kv.Value); answered != nil && !tasks.Wait(answered, s.m.attemptLimit()) {
			return errors.New("a message from another member is not answered yet")
		}
	}
	if s.running.Err() != nil {
		return ErrEnded
	}
	s.until.Store(int64(sent + s.m.Lease*actingPercent/100))
	return nil
}
