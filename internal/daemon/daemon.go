// Package daemon keeps one cache within its limits as a service: the kernel's
// cache, as the stock cachefilesd does, or one of ours.
package daemon

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/metrics"
	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/config"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

// A Daemon is one run of the service.
type Daemon struct {
	Config config.Config
	// Reload reads the configuration again.
	Reload func() (config.Config, error)
	// PIDFile, if set, is written once the cache is bound. Ready is called after that.
	PIDFile string
	Ready   func()
	Log     *slog.Logger

	backend backend
	status  string
}

// Run keeps the cache until ctx ends.
func (d *Daemon) Run(ctx context.Context) (err error) {
	removePIDFile := func() {}
	defer func() { removePIDFile() }() // last, so that whoever waits for it finds the cache free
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
		d.backend.Stop()
		if closeErr := d.backend.withdraw(); err == nil {
			err = closeErr
		}
	}()
	served.Add(d.backend.metrics)
	if d.PIDFile != "" {
		if err := os.WriteFile(d.PIDFile, fmt.Appendln(nil, os.Getpid()), 0o644); err != nil {
			return fmt.Errorf("PID file: %w; name another with -p", err)
		}
		removePIDFile = func() { _ = os.Remove(d.PIDFile) }
	}
	d.Ready()
	d.Log.Info("keeping the cache", "dir", d.Config.Dir, "tag", cmp.Or(d.Config.Tag, layout.DefaultTag), "backend", kind)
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
		case err := <-d.backend.failed:
			return err
		case <-hangUps:
			d.reload()
		case <-tick:
			message := d.statusChange()
			if watchdog > 0 && !d.backend.Stuck(watchdog) {
				message = systemd.SdNotifyWatchdog + message
			}
			d.notify(message)
		}
	}
}

const statusInterval = 5 * time.Second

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
	objects, bytes := d.backend.Culled()
	doing := "Within its limits"
	if d.backend.Culling() {
		doing = "Over its limits"
	}
	status := fmt.Sprintf("\nSTATUS=%s: %s; culled %s, %s", doing, d.Config.Dir, units.Count(objects, "object"), units.FormatSize(bytes))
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
		err = d.backend.SetLimits(limitsOf(next))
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
