package culling

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path"
	"path/filepath"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
)

// A Binding is a [devctl.Backend] on one of our caches. It lets a program that was
// written for /dev/cachefiles be that cache's daemon: the program chooses what to cull
// and empties the graveyard, and this process holds the keeper's role for it.
//
// [Binding.Poll] may be called at any time. The other methods must take turns.
type Binding struct {
	log  *slog.Logger
	wake func()

	keeper atomic.Pointer[Keeper]
	news   atomic.Bool // the state has changed since it was read
}

// NewBinding returns a Binding that calls wake when Poll has a new answer. wake must not
// block. Either argument may be nil.
func NewBinding(log *slog.Logger, wake func()) *Binding {
	return &Binding{log: cmp.Or(log, slog.Default()), wake: wake}
}

// Bind implements [devctl.Backend].
func (b *Binding) Bind(cwd string, s devctl.Settings) error {
	dir := s.Dir
	if !filepath.IsAbs(dir) {
		dir = cwd + "/" + dir
	}
	dir, err := filepath.EvalSymlinks(dir) // unlike ours, the kernel's bind creates no root
	if err != nil {
		return err
	}
	c, err := new(cache.Registry).Open(s.Tag, cache.Config{Dir: dir, Limits: s.Limits, Logger: b.log})
	if errors.Is(err, cache.ErrUnsupported) || errors.Is(err, cache.ErrFormat) {
		return fmt.Errorf("%w: %w", err, unix.EOPNOTSUPP)
	} else if err != nil {
		return err
	}
	k := &Keeper{cache: c, daemon: true, binding: b}
	if err = k.start(context.Background()); err == nil && !k.Active() {
		err = fmt.Errorf("%w: %w", cache.ErrOutOfService, unix.EIO)
	}
	if err != nil {
		k.Stop()
		return errors.Join(err, c.Close())
	}
	if s.SecCtx != "" {
		b.log.Warn("secctx has no effect here: each mount uses the cache in its own context")
	}
	b.keeper.Store(k)
	b.log.Info("bound", "dir", dir, "tag", s.Tag)
	return nil
}

// Cull implements [devctl.Backend].
func (b *Binding) Cull(cwd, name string) error { return b.cull(cwd, name, true) }

// InUse implements [devctl.Backend].
func (b *Binding) InUse(cwd, name string) error { return b.cull(cwd, name, false) }

func (b *Binding) cull(cwd, name string, remove bool) error {
	backend := b.backend()
	if backend == nil {
		return unix.EIO
	}
	folder, err := locate(backend.root, cwd)
	if err != nil {
		return err
	}
	return backend.cullPath(path.Join(folder, name), remove)
}

// State implements [devctl.Backend].
func (b *Binding) State() (devctl.State, error) {
	backend := b.backend()
	if backend == nil {
		return devctl.State{}, fmt.Errorf("%w: %w", cache.ErrOutOfService, unix.EIO)
	}
	state, err := backend.state(true)
	b.news.Store(backend.culling.Load() != state.Culling) // all other news is in this state
	return state, err
}

// backend returns nil unless a cache is bound and in service.
func (b *Binding) backend() *userBackend {
	if k := b.keeper.Load(); k != nil {
		return k.current()
	}
	return nil
}

func (b *Binding) stateChanged() {
	if b.news.Store(true); b.wake != nil {
		b.wake()
	}
}

// Poll returns the device's events: POLLIN if the state has changed since it
// was read, and POLLOUT while there is culling to do.
func (b *Binding) Poll() (events int) {
	if b.news.Load() {
		events |= unix.POLLIN
	}
	if backend := b.backend(); backend != nil && backend.culling.Load() {
		events |= unix.POLLOUT
	}
	return events
}

// Close withdraws the cache.
func (b *Binding) Close() error {
	k := b.keeper.Swap(nil)
	if k == nil {
		return nil
	}
	k.Stop()
	b.log.Info("withdrawn", "dir", k.cache.Dir())
	return k.cache.Close()
}
