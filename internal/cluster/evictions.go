package cluster

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// A member that is away misses an evict, and would then give its peers the old data back. So etcd has
// a key for each path that has been evicted, whose revision says when that was last.

const (
	evictedPrefix = "evicted/"
	evictedFor    = 30 * 24 * time.Hour
)

// NoteEvicted enters up to MaxOps paths, and returns the revision of that.
func (s *Session) NoteEvicted(ctx context.Context, paths []string) (revision int64, _ error) {
	lease, err := attempt(ctx, s.m, func(ctx context.Context) (*clientv3.LeaseGrantResponse, error) {
		return s.m.client.Grant(ctx, int64(evictedFor.Seconds()))
	})
	if err != nil {
		return 0, fmt.Errorf("etcd: %w", err)
	}
	var ops []clientv3.Op
	for _, path := range slices.Compact(slices.Sorted(slices.Values(paths))) { // a transaction puts no key twice
		ops = append(ops, clientv3.OpPut(s.Key(evictedPrefix+path), "", clientv3.WithLease(lease.ID)))
	}
	response, err := s.Do(ctx, ops...)
	if err != nil {
		return 0, err
	}
	return response.Header.Revision, nil
}

// EvictedAfter returns the paths that were entered after a revision, and the present one. After 0, there are none.
func (s *Session) EvictedAfter(ctx context.Context, revision int64) (paths []string, now int64, _ error) {
	response, err := s.Do(ctx)
	if err == nil && revision != 0 {
		if revision > response.Header.Revision { // etcd has lost its data, and counts anew
			revision = 0
		}
		response, err = s.Do(ctx, clientv3.OpGet(s.Key(evictedPrefix), clientv3.WithPrefix(), clientv3.WithKeysOnly(), clientv3.WithMinModRev(revision+1)))
	}
	if err != nil {
		return nil, 0, err
	}
	for _, answer := range response.Responses {
		for _, kv := range answer.GetResponseRange().Kvs {
			paths = append(paths, strings.TrimPrefix(string(kv.Key), s.Key(evictedPrefix)))
		}
	}
	return paths, response.Header.Revision, nil
}
