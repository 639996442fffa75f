package cookie

import (
	"context"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// internals has the methods that only this module may call; see package inner.
type internals struct{ *Cookie }

type internalsRef = inner.Ref[internals]

// Access waits for a look-up in progress, and gives a reader its hold on the cached
// data. It fails only if ctx ends or the cookie is not in use.
func (c internals) Access(ctx context.Context) (store.Access, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.awaitLocked(ctx); err != nil {
		return store.Access{}, err
	}
	if c.blob == nil {
		return store.Access{Size: c.version.size, Generation: c.generation}, nil
	}
	return c.blob.Access(c.version.size, c.generation), nil
}

// Stored follows a store through an Access, which may have made the blob's file.
func (c internals) Stored() { c.created() }

// Supersede is Invalidate for a caller who has only seen a newer version, and has no use for an
// error from the disk. It syncs only if that version looks as before.
func (c internals) Supersede(aux []byte, size int64) error {
	return c.invalidate(aux, size, func(key string, same bool) error {
		c.delete(key, same)
		return nil
	})
}

// Is reports whether the cookie stands for the version that aux and size describe.
func (c internals) Is(aux []byte, size int64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.version == version{aux: string(aux), size: size}
}

// Counters returns the cache's counts.
func (c internals) Counters() *cachedir.Stats { return inner.Of(c.volume).Counters() }

// CloseIdle closes the blob if the cookie is idle.
func (c internals) CloseIdle() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.State() == Idle {
		c.leaveLocked(evDiscard)
	}
}

// Withdraw lets go of a cache that is leaving service.
func (c internals) Withdraw() {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.state.State() {
	case Idle:
		c.leaveLocked(evDiscard)
	case LookingUp, Creating, Active:
		c.leaveLocked(evWithdraw)
	default:
	}
}
