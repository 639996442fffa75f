package cluster

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A member that is away misses an evict, and would then give its peers the old data back. So etcd has
// a key for each path that has been evicted, whose revision says when that was last.

const (
	evictedPrefix, lastEvictKey = "evicted/", "last-evict"
	evictedFor                  = 30 * 24 * time.Hour
)

// An EvictID is the revision at which an evict was noted, and that of the one before. So a member can tell that it has had them all.
type EvictID struct {
	Revision int64 `json:"revision"`
	Previous int64 `json:"previous"`
}

// NoteEvicted enters fewer than MaxOps paths. It keeps trying until ctx ends.
func (s *Session) NoteEvicted(ctx context.Context, paths []string) (id EvictID, err error) {
	var lease *clientv3.LeaseGrantResponse
	for {
		lease, err = attempt(ctx, s.m, func(ctx context.Context) (*clientv3.LeaseGrantResponse, error) {
			return s.m.client.Grant(ctx, int64(evictedFor.Seconds()))
		})
		if err == nil {
			break
		} else if isLasting(err) || tasks.Wait(ctx.Done(), retryPause) {
			return id, fmt.Errorf("etcd: %w", err)
		}
	}
	ops := []clientv3.Op{clientv3.OpPut(s.Key(lastEvictKey), "", clientv3.WithLease(lease.ID), clientv3.WithPrevKV())}
	for _, path := range slices.Compact(slices.Sorted(slices.Values(paths))) { // a transaction puts no key twice
		ops = append(ops, clientv3.OpPut(s.Key(evictedPrefix+path), "", clientv3.WithLease(lease.ID)))
	}
	response, err := s.Do(ctx, ops...)
	if err != nil {
		return id, err
	}
	return EvictID{response.Header.Revision, response.Responses[0].GetResponsePut().GetPrevKv().GetModRevision()}, nil
}

// evictedAtOnce is how many keys one request goes through.
const evictedAtOnce = 10_000

// EvictedAfter returns the paths that were last entered after a revision, with theirs, and a revision up to which that is all.
func (s *Session) EvictedAfter(ctx context.Context, revision int64) (paths map[string]int64, upTo int64, _ error) {
	response, err := s.Do(ctx, clientv3.OpGet(s.Key(lastEvictKey)))
	if err != nil {
		return nil, 0, err
	}
	if upTo = response.Header.Revision; revision > upTo { // etcd has lost its data, and counts anew
		revision = 0
	}
	last, prefix := response.Responses[0].GetResponseRange().Kvs, s.Key(evictedPrefix)
	paths = map[string]int64{}
	for from, more := prefix, len(last) > 0 && last[0].ModRevision > revision; more; {
		response, err := s.Do(ctx, clientv3.OpGet(from, clientv3.WithRange(clientv3.GetPrefixRangeEnd(prefix)), clientv3.WithLimit(evictedAtOnce)))
		if err != nil {
			return nil, 0, err
		}
		page := response.Responses[0].GetResponseRange()
		for _, kv := range page.Kvs {
			if from = string(kv.Key) + "\x00"; kv.ModRevision > revision {
				paths[strings.TrimPrefix(string(kv.Key), prefix)] = kv.ModRevision
			}
		}
		more = page.More
	}
	return paths, upTo, nil
}
