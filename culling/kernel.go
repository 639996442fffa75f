package culling

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// newsPause spaces out the kernel's wake-ups, which come with every file it closes.
const newsPause = 20 * time.Millisecond

// A KernelKeeper culls the kernel's cache, as the stock cachefilesd does. It is safe
// for concurrent use.
type KernelKeeper struct {
	progress
	device           *devctl.Client
	cache, graveyard *disk.File
	log              *slog.Logger
	failure          chan error
	stop             context.CancelFunc
	running          sync.WaitGroup

	mu        sync.Mutex // guards the rest
	limits    usage.Limits
	overLimit bool // a cull limit was passed, and the run limits are not yet reached
	released  usage.Amount
	// The kernel keeps no count. Ours is what the last scan found, plus what the
	// filesystem has lost in free space since.
	counted, freeAtCount int64
	countedAt            time.Time
}

// KeepKernel binds a device that has just been opened, and culls its cache in the
// background until [KernelKeeper.Stop]. The kernel knows no cap, so that is held by
// scans, and only roughly. Closing the device afterwards withdraws the cache. log may be nil.
func KeepKernel(ctx context.Context, device *devctl.Client, settings devctl.Settings, opts Options, log *slog.Logger) (*KernelKeeper, error) {
	log = cmp.Or(log, slog.Default())
	k := &KernelKeeper{device: device, log: log, limits: usageLimits(settings.Limits), failure: make(chan error, 1), stop: func() {}}
	blockSize, err := k.bind(ctx, settings)
	if err != nil {
		k.Stop()
		return nil, fmt.Errorf("cache dir %s: %w", settings.Dir, err)
	}
	ctx, k.stop = context.WithCancel(context.WithoutCancel(ctx))
	wake := make(chan struct{}, 1)
	c := culler{
		backend: k, cache: k.cache, graveyard: k.graveyard, log: log, progress: &k.progress,
		noCull: opts.NoCull, minCandidates: opts.MinCandidates, resume: opts.resume(blockSize),
	}
	k.running.Go(func() {
		if err := c.run(ctx, wake); err != nil {
			k.failure <- fmt.Errorf("cache dir %s: %w", settings.Dir, err)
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

func (k *KernelKeeper) bind(ctx context.Context, settings devctl.Settings) (blockSize int64, _ error) {
	top, err := disk.OpenRoot(settings.Dir, true)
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

// Failed gives an error if culling has ended for good, as it does when the disk fails.
func (k *KernelKeeper) Failed() <-chan error { return k.failure }

// SetLimits changes when culling starts and stops. The kernel keeps the stop limits
// that it was bound with.
func (k *KernelKeeper) SetLimits(limits cache.Limits) error {
	if err := limits.Validate(); err != nil {
		return err
	}
	l := usageLimits(limits)
	k.mu.Lock()
	defer k.mu.Unlock()
	if l.Blocks.Stop != k.limits.Blocks.Stop || l.Files.Stop != k.limits.Files.Stop {
		k.log.Warn("the kernel takes a new bstop or fstop only at a restart")
	}
	k.limits = l
	return nil
}

// Stop ends the culling.
func (k *KernelKeeper) Stop() {
	k.stop()
	k.running.Wait()
	for _, dir := range []*disk.File{k.cache, k.graveyard} {
		if dir != nil {
			dir.Close()
		}
	}
}

func (k *KernelKeeper) need() (need, error) {
	state, err := k.device.State(context.Background())
	if err != nil {
		return need{}, err
	}
	filesystem, err := cachedir.Measure(k.cache)
	if err != nil {
		return need{}, err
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
	recount := k.limits.MaxSize > 0 && (uncounted || time.Since(k.countedAt) > time.Minute && space.Named.Bytes != k.counted)
	if withCap := space.NeedsCulling(); !k.overLimit && time.Since(k.countedAt) > tick/2 {
		space.Limits.MaxSize = 0
		recount = recount || withCap && !space.NeedsCulling()
	}
	k.overLimit = space.NeedsCulling() || (k.overLimit || state.Culling) && space.Excess() != usage.Amount{}
	return need{
		culling: k.overLimit, excess: space.Excess(), lags: filesystem.Lags, released: k.released, nothingToCull: true, recount: recount,
	}, nil
}

func (k *KernelKeeper) cull(dir *disk.File, _, name string) error {
	return dir.Control(func(fd int) error { return k.device.DoIn(context.Background(), disk.ProcPath(fd), "cull "+name) })
}

// isAttached is never true: the kernel's files all stand alone.
func (*KernelKeeper) isAttached(*disk.File, string) bool { return false }

func (k *KernelKeeper) beginCount(bool) (func(usage.Amount) error, error) {
	return func(found usage.Amount) error {
		filesystem, err := cachedir.Measure(k.cache)
		k.mu.Lock()
		defer k.mu.Unlock()
		k.counted, k.freeAtCount, k.countedAt = found.Bytes, filesystem.Blocks.Free*filesystem.BlockSize, time.Now()
		return err
	}, nil
}

// reaped keeps what the graveyard frees from being taken off the count, which never
// included that.
func (k *KernelKeeper) reaped(freed usage.Amount) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.freeAtCount += freed.Bytes
}

// setNothingToCull has nobody to tell: the kernel's writers never wait.
func (*KernelKeeper) setNothingToCull() error { return nil }

func usageLimits(l cache.Limits) usage.Limits {
	return usage.Limits{Blocks: usage.Watermarks(l.Blocks), Files: usage.Watermarks(l.Files), MaxSize: l.MaxSize}.OrDefault()
}
