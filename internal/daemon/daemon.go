// Package daemon keeps one cache within its limits as a service: the kernel's
// cache, as the stock cachefilesd does, or one of ours.
package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/metrics"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cull"
	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/config"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

// A backend is a cache that the daemon has taken on.
type backend interface {
	progress() *cull.Progress
	metrics() metrics.Sources
	setLimits(usage.Limits) error
	// failed gives an error if the cache is lost for good.
	failed() <-chan error
	close() error
}

// A Daemon is one run of the service.
type Daemon struct {
	Config config.Config
	// Reload reads the configuration again.
	Reload func() (config.Config, error)
	// Ready is called once the cache is bound.
	Ready func() error
	Log   *slog.Logger

	backend backend
	status  string
}

// Run keeps the cache until ctx ends.
func (d *Daemon) Run(ctx context.Context) (err error) {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, unix.SIGHUP)
	defer signal.Stop(hangUps)
	served, err := metrics.Listen(d.Config.MetricsAddr)
	if err != nil {
		return err
	}
	defer served.Close()
	kind := chooseBackend(d.Config.Backend)
	if kind == config.Kernel {
		d.backend, err = bindKernel(ctx, d.Config, d.Log)
	} else {
		d.backend, err = bindUser(ctx, d.Config, d.Log)
	}
	if err != nil {
		return err
	}
	defer func() {
		d.notify(systemd.SdNotifyStopping)
		if closeErr := d.backend.close(); err == nil {
			err = closeErr
		}
	}()
	served.Add(d.backend.metrics())
	if err := d.Ready(); err != nil {
		return err
	}
	d.Log.Info("keeping the cache", "dir", d.Config.Dir, "backend", kind)
	d.notify(systemd.SdNotifyReady + d.statusChange())

	watchdog, _ := systemd.SdWatchdogEnabled(false) // a malformed interval counts as none
	var tick <-chan time.Time
	if watchdog > 0 {
		tick = time.Tick(min(watchdog/2, statusInterval))
	} else if os.Getenv("NOTIFY_SOCKET") != "" {
		tick = time.Tick(statusInterval)
	}
	for {
		select {
		case <-ctx.Done():
			return nil
		case err := <-d.backend.failed():
			return err
		case <-hangUps:
			d.reload()
		case <-tick:
			message := d.statusChange()
			if watchdog > 0 && !d.backend.progress().Stuck(watchdog) {
				message = systemd.SdNotifyWatchdog + message
			}
			d.notify(message)
		}
	}
}

const statusInterval = 5 * time.Second

func chooseBackend(asked config.Backend) config.Backend {
	if asked != config.Auto {
		return asked
	}
	if info, err := os.Stat(devctl.DevicePath); err == nil && info.Mode()&os.ModeCharDevice != 0 {
		return config.Kernel
	}
	return config.User
}

func (d *Daemon) notify(message string) {
	if message == "" {
		return
	}
	if _, err := systemd.SdNotify(false, message); err != nil {
		d.Log.Debug("cannot reach systemd", "cause", err)
	}
}

// statusChange returns a STATUS line to append to a message, or "" if that has not changed.
func (d *Daemon) statusChange() string {
	p, doing := d.backend.progress(), "Within its limits"
	if p.Culling.Load() {
		doing = "Over its limits"
	}
	status := fmt.Sprintf("\nSTATUS=%s: %s; culled %d objects, %s", doing, d.Config.Dir, p.Objects.Load(), units.FormatSize(p.Bytes.Load()))
	if status == d.status {
		return ""
	}
	d.status = status
	return status
}

func (d *Daemon) reload() {
	d.notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
	defer d.notify(systemd.SdNotifyReady)
	next, err := d.Reload()
	if err == nil {
		err = d.backend.setLimits(next.Limits)
	}
	if err != nil {
		d.Log.Error("keeping the old limits", "cause", err)
		return
	}
	if d.Config.Limits = next.Limits; next != d.Config {
		d.Log.Warn("only the limits are reloaded; restart for the other changes")
	}
	d.Log.Info("reloaded the limits")
}

func cullOptions(cfg config.Config, blockSize int64) cull.Options {
	const never = 1 << 62
	opts := cull.Options{NoCull: cfg.NoCull, MinTable: 1 << cfg.CullTable}
	opts.Resume = usage.Amount{Bytes: max(cfg.ResumeBlocks, 0) * blockSize, Files: cfg.ResumeFiles}
	if cfg.ResumeFiles < 0 {
		opts.Resume.Files = never
	}
	return opts
}
