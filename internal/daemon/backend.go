package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/culling"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/metrics"
	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/config"
)

// A keeper is a culling.Keeper or a culling.KernelKeeper.
type keeper interface {
	Culled() (objects, bytes int64)
	Culling() bool
	Stuck(time.Duration) bool
	SetLimits(cache.Limits) error
	Stop()
}

// A backend is a cache that the daemon has taken on.
type backend struct {
	keeper
	metrics metrics.Sources
	// failed gives an error if the cache is lost for good. Our own recover by themselves.
	failed <-chan error
	// withdraw follows Stop.
	withdraw func() error
}

func chooseBackend(asked config.Backend) config.Backend {
	if asked != config.Auto {
		return asked
	}
	if info, err := os.Stat(devctl.DevicePath); err == nil && info.Mode()&os.ModeCharDevice != 0 {
		return config.Kernel
	}
	return config.User
}

func limitsOf(cfg config.Config) cache.Limits {
	l := cfg.Limits
	return cache.Limits{Blocks: cache.Watermarks(l.Blocks), Files: cache.Watermarks(l.Files), MaxSize: l.MaxSize}
}

func optionsOf(cfg config.Config) culling.Options {
	return culling.Options{NoCull: cfg.NoCull, MinCandidates: 1 << cfg.CullTable, ResumeBlocks: cfg.ResumeBlocks, ResumeFiles: cfg.ResumeFiles}
}

func bindUser(ctx context.Context, cfg config.Config, log *slog.Logger) (backend, error) {
	if cfg.SecCtx != "" {
		log.Warn("ignoring secctx: it is for SELinux and the kernel backend")
	}
	c, err := new(cache.Registry).Open(cfg.Tag, cache.Config{Dir: cfg.Dir, Limits: limitsOf(cfg), CullPolicy: cfg.CullPolicy, Logger: log})
	if err != nil {
		return backend{}, err
	}
	k, err := culling.KeepAsDaemon(ctx, c, optionsOf(cfg))
	if err != nil {
		return backend{}, errors.Join(err, c.Close())
	}
	return backend{keeper: k, metrics: metrics.Sources{Cache: c, Keeping: k.Active, Culled: k.Culled}, withdraw: c.Close}, nil
}

func bindKernel(ctx context.Context, cfg config.Config, log *slog.Logger) (backend, error) {
	device, err := devctl.OpenDevice(devctl.DevicePath)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return backend{}, fmt.Errorf("%w; run 'modprobe cachefiles', or use --backend user", err)
	case errors.Is(err, unix.EBUSY):
		return backend{}, fmt.Errorf("%w; stop the other cachefilesd, or use --backend user", err)
	case err != nil:
		return backend{}, fmt.Errorf("%w; run as root, or use --backend user", err)
	}
	settings := devctl.Settings{Dir: cfg.Dir, Tag: cfg.Tag, SecCtx: cfg.SecCtx, Limits: limitsOf(cfg), Debug: cfg.Debug}
	if _, err := os.Stat("/sys/fs/selinux/enforce"); err != nil && cfg.SecCtx != "" {
		log.Warn("ignoring secctx: SELinux is not in use")
		settings.SecCtx = ""
	}
	if cfg.CullPolicy == cache.Adaptive {
		log.Warn("ignoring cull_policy: the kernel's cache is culled by lru")
	}
	k, err := culling.KeepKernel(ctx, device, settings, optionsOf(cfg), log)
	if err != nil {
		return backend{}, errors.Join(err, device.Close())
	}
	sources := metrics.Sources{Keeping: func() bool { return true }, Culled: k.Culled}
	return backend{keeper: k, metrics: sources, failed: k.Failed(), withdraw: device.Close}, nil
}
