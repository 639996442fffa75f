package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/metrics"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cull"
	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/config"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/keeper"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// A userCache is one of our own.
type userCache struct {
	cache  *cache.Cache
	keeper *keeper.Keeper
}

func publicLimits(l usage.Limits) cache.Limits {
	return cache.Limits{Blocks: cache.Watermarks(l.Blocks), Files: cache.Watermarks(l.Files), MaxSize: l.MaxSize}
}

func bindUser(ctx context.Context, cfg config.Config, log *slog.Logger) (*userCache, error) {
	if cfg.SecCtx != "" {
		log.Warn("ignoring secctx: it is for SELinux and the kernel backend")
	}
	c, err := cache.Open(cache.Config{Dir: cfg.Dir, Limits: publicLimits(cfg.Limits), Logger: log})
	if err != nil {
		return nil, err
	}
	blockSize := int64(4096)
	if r := inner.Of(c).Root(); r != nil {
		blockSize = r.BlockSize()
	}
	u := &userCache{c, keeper.Start(c, keeper.Options{Options: cullOptions(cfg, blockSize), Daemon: true})}
	if err := u.keeper.Settled(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("cache dir %s: %w", cfg.Dir, err), u.close())
	}
	return u, nil
}

func (u *userCache) progress() *cull.Progress       { return &u.keeper.Progress }
func (u *userCache) setLimits(l usage.Limits) error { return u.keeper.SetLimits(l) }
func (u *userCache) failed() <-chan error           { return nil } // it recovers by itself

func (u *userCache) metrics() metrics.Sources {
	p := u.progress()
	return metrics.Sources{Cache: u.cache, Keeper: func() (bool, int64, int64) { return u.keeper.Active(), p.Objects.Load(), p.Bytes.Load() }}
}

func (u *userCache) close() error {
	u.keeper.Stop()
	return u.cache.Close()
}
