package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/metrics"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cull"
	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/config"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// newsPause spaces out the kernel's wake-ups, which come with every file it closes.
const newsPause = 20 * time.Millisecond

// A kernelCache is the kernel's, behind /dev/cachefiles.
type kernelCache struct {
	device           *devctl.Client
	cache, graveyard *disk.File
	log              *slog.Logger
	done             cull.Progress
	failure          chan error
	stop             context.CancelFunc
	running          sync.WaitGroup

	mu       sync.Mutex // guards the rest
	limits   usage.Limits
	culling  bool
	released usage.Amount
	// The kernel keeps no count. Ours is what the last scan found, plus what the
	// filesystem has lost in free space since.
	counted, freeAtCount int64
	countedAt            time.Time
}

func bindKernel(ctx context.Context, cfg config.Config, log *slog.Logger) (_ *kernelCache, err error) {
	k := &kernelCache{log: log, limits: cfg.Limits, failure: make(chan error, 1), stop: func() {}}
	switch k.device, err = devctl.OpenDevice(devctl.DevicePath); {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w; run 'modprobe cachefiles', or use --backend user", err)
	case errors.Is(err, unix.EBUSY):
		return nil, fmt.Errorf("%w; stop the other cachefilesd, or use --backend user", err)
	case err != nil:
		return nil, fmt.Errorf("%w; run as root, or use --backend user", err)
	}
	blockSize, err := k.bind(ctx, cfg)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cache dir %s: %w", cfg.Dir, err), k.close())
	}
	ctx, k.stop = context.WithCancel(ctx)
	wake := make(chan struct{}, 1)
	culler := cull.Culler{Options: cullOptions(cfg, blockSize), Backend: k, Cache: k.cache, Graveyard: k.graveyard, Log: log, Progress: &k.done}
	k.running.Go(func() {
		if err := culler.Run(ctx, wake); err != nil {
			k.failure <- fmt.Errorf("cache dir %s: %w", cfg.Dir, err)
		}
	})
	k.running.Go(func() {
		for k.device.Wait(ctx) == nil {
			select {
			case wake <- struct{}{}:
				tasks.Wait(ctx.Done(), newsPause)
			case <-ctx.Done():
			}
		}
	})
	return k, nil
}

func (k *kernelCache) bind(ctx context.Context, cfg config.Config) (blockSize int64, _ error) {
	settings := devctl.Settings{Dir: cfg.Dir, Tag: cfg.Tag, SecCtx: cfg.SecCtx, Limits: publicLimits(cfg.Limits), Debug: cfg.Debug}
	if _, err := os.Stat("/sys/fs/selinux/enforce"); err != nil && cfg.SecCtx != "" {
		k.log.Warn("ignoring secctx: SELinux is not in use")
		settings.SecCtx = ""
	}
	top, err := disk.OpenRoot(cfg.Dir, true)
	if err != nil {
		return 0, err
	}
	defer top.Close()
	if err := k.device.Bind(ctx, settings); err != nil {
		return 0, fmt.Errorf("the kernel refuses %w; its log (dmesg) says why", err)
	}
	if k.cache, err = top.OpenDir(layout.CacheDir); err != nil {
		return 0, err
	}
	if k.graveyard, err = top.OpenDir(layout.GraveyardDir); err != nil {
		return 0, err
	}
	filesystem, err := cachedir.Measure(k.cache)
	return filesystem.BlockSize, err
}

func (k *kernelCache) progress() *cull.Progress { return &k.done }
func (k *kernelCache) failed() <-chan error     { return k.failure }

func (k *kernelCache) metrics() metrics.Sources {
	return metrics.Sources{Keeper: func() (bool, int64, int64) { return true, k.done.Objects.Load(), k.done.Bytes.Load() }}
}

// setLimits cannot reach the kernel, which fixes its limits at bind. So the
// culler goes by ours, and only the stop limits need a restart.
func (k *kernelCache) setLimits(l usage.Limits) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if l.Blocks.Stop != k.limits.Blocks.Stop || l.Files.Stop != k.limits.Files.Stop {
		k.log.Warn("the kernel takes a new bstop or fstop only at a restart")
	}
	k.limits = l
	return nil
}

func (k *kernelCache) close() error {
	k.stop()
	k.running.Wait()
	for _, dir := range []*disk.File{k.cache, k.graveyard} {
		if dir != nil {
			dir.Close()
		}
	}
	return k.device.Close()
}

// Need implements cull.Backend.
func (k *kernelCache) Need() (cull.Need, error) {
	state, err := k.device.State(context.Background())
	if err != nil {
		return cull.Need{}, err
	}
	filesystem, err := cachedir.Measure(k.cache)
	if err != nil {
		return cull.Need{}, err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.released = k.released.Plus(usage.Amount{Bytes: int64(state.BReleased) * filesystem.BlockSize, Files: int64(state.FReleased)})
	space := cachedir.Space{Filesystem: filesystem}
	space.Limits = k.limits
	uncounted := k.countedAt.IsZero()
	if !uncounted {
		space.Named.Bytes = k.counted + k.freeAtCount - filesystem.Blocks.Free*filesystem.BlockSize
	}
	// Other programs change free space too, so only a fresh count can start a round for the cap.
	recount := k.limits.MaxSize > 0 && (uncounted || time.Since(k.countedAt) > time.Minute)
	if withCap := space.NeedsCulling(); !k.culling && time.Since(k.countedAt) > cull.Tick/2 {
		space.Limits.MaxSize = 0
		recount = recount || withCap && !space.NeedsCulling()
	}
	k.culling = space.NeedsCulling() || (k.culling || state.Culling) && space.Excess() != usage.Amount{}
	return cull.Need{
		Culling: k.culling, Excess: space.Excess(), Lags: filesystem.Lags, Released: k.released, Starved: true, Recount: recount,
	}, nil
}

// Cull implements cull.Backend.
func (k *kernelCache) Cull(dir *disk.File, _, name string) error {
	return dir.Control(func(fd int) error { return k.device.DoIn(context.Background(), disk.ProcPath(fd), "cull "+name) })
}

// IsAttached implements cull.Backend. The kernel's files all stand alone.
func (*kernelCache) IsAttached(*disk.File, string) bool { return false }

// Counting implements cull.Backend.
func (k *kernelCache) Counting() (func(usage.Amount) error, error) {
	return func(found usage.Amount) error {
		filesystem, err := cachedir.Measure(k.cache)
		k.mu.Lock()
		defer k.mu.Unlock()
		k.counted, k.freeAtCount, k.countedAt = found.Bytes, filesystem.Blocks.Free*filesystem.BlockSize, time.Now()
		return err
	}, nil
}

// Reaped implements cull.Backend. The count never included the graveyard, so
// what that frees must not be taken off.
func (k *kernelCache) Reaped(freed usage.Amount) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.freeAtCount += freed.Bytes
}

// SetNothingToCull implements cull.Backend. The kernel's writers never wait.
func (*kernelCache) SetStarved() error { return nil }
