package device

import (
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
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/keeper"
)

// A Binding is the cache behind one open of the device: a devctl.Backend whose
// opener is the keeper.
type Binding struct {
	log  *slog.Logger
	wake func()

	cache  *cache.Cache
	keeper atomic.Pointer[keeper.Keeper]
	news   atomic.Bool // the state has changed since it was read
}

// NewBinding returns a Binding that calls wake when Poll has a new answer.
func NewBinding(log *slog.Logger, wake func()) *Binding { return &Binding{log: log, wake: wake} }

// Bind implements devctl.Backend.
func (b *Binding) Bind(cwd string, s devctl.Settings) error {
	dir := s.Dir
	if !filepath.IsAbs(dir) {
		dir = cwd + "/" + dir
	}
	dir, err := filepath.EvalSymlinks(dir) // unlike ours, the kernel's bind creates no root
	if err != nil {
		return err
	}
	c, err := cache.Open(cache.Config{Dir: dir, Limits: s.Limits, Logger: b.log})
	if errors.Is(err, cache.ErrUnsupported) || errors.Is(err, cache.ErrFormat) {
		return fmt.Errorf("%w: %w", err, unix.EOPNOTSUPP)
	} else if err != nil {
		return err
	}
	k := keeper.Start(c, keeper.Options{Daemon: true, Delegated: true, Changed: func() {
		b.news.Store(true)
		b.wake()
	}})
	if err = k.Settled(context.Background()); err == nil && !k.Active() {
		err = fmt.Errorf("%w: %w", cache.ErrOutOfService, unix.EIO)
	}
	if err != nil {
		k.Stop()
		return errors.Join(err, c.Close())
	}
	if s.SecCtx != "" {
		b.log.Warn("secctx has no effect here: each mount uses the cache in its own context")
	}
	b.cache = c
	b.keeper.Store(k)
	b.log.Info("bound", "dir", dir, "tag", s.Tag)
	return nil
}

// Cull implements devctl.Backend.
func (b *Binding) Cull(cwd, name string) error { return b.act(cwd, name, true) }

// InUse implements devctl.Backend.
func (b *Binding) InUse(cwd, name string) error { return b.act(cwd, name, false) }

func (b *Binding) act(cwd, name string, remove bool) error {
	r := inner.Of(b.cache).Root()
	if r == nil {
		return unix.EIO
	}
	folder, err := keeper.Locate(r, cwd)
	if err != nil {
		return err
	}
	return keeper.Act(r, path.Join(folder, name), remove)
}

// State implements devctl.Backend.
func (b *Binding) State() (devctl.State, error) {
	k := b.keeper.Load()
	if k == nil {
		return devctl.State{}, unix.EIO
	}
	state, err := k.State()
	b.news.Store(k.Culling() != state.Culling) // all other news is in this state
	return state, err
}

// Poll returns the device's events: POLLIN if the state has changed since it
// was read, and POLLOUT while there is culling to do.
func (b *Binding) Poll() (events int) {
	if b.news.Load() {
		events |= unix.POLLIN
	}
	if k := b.keeper.Load(); k != nil && k.Culling() {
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
	b.log.Info("withdrawn", "dir", b.cache.Dir())
	return b.cache.Close()
}
