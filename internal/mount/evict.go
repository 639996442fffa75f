package mount

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/delegation"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// Here an evict reaches all the members of a cluster.

// maxEvicted is how many paths fit one transaction.
const maxEvicted = cluster.MaxOps/4 - 1

// notePatience, beyond a lease, lets etcd elect a leader.
const notePatience = 5 * time.Second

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
	noting, cancel := context.WithTimeout(ctx, m.Lease+notePatience)
	defer cancel()
	message.EvictID, err = change.Session().NoteEvicted(noting, paths)
	if err == nil && slices.ContainsFunc(m.Members(), func(d cluster.Description) bool { return d.PeerURL != "" }) {
		first := cluster.Message{Withhold: message.Evict, EvictID: message.EvictID}
		err = cmp.Or(m.evicts.Withhold(first), change.Tell(ctx, first))
	}
	told := make(chan error, 1)
	go func() { told <- change.Tell(ctx, message) }()
	here := m.evictHere(ctx, message)
	if err = cmp.Or(<-told, err); err != nil {
		return fmt.Errorf("not every member has evicted it: %w", err)
	}
	return here
}

func (m *member) evictHere(ctx context.Context, message cluster.Message) (err error) {
	end := m.evicts.Begin(message.EvictID)
	for _, raw := range message.Evict {
		if path := string(raw); source.ValidPath(path) {
			err = errors.Join(err, m.fs.Evict(ctx, path))
		} else {
			err = errors.Join(err, fmt.Errorf("%q is no path inside the mount", path))
		}
	}
	end(err == nil)
	return err
}
