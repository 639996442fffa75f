package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/metrics"
	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/background"
	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountopts"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountpoint"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

type mountFlags struct {
	mount                      mount.Config
	source                     sourceFlags
	consistency                consistencyFlags
	offline                    offlineFlags
	cluster                    clusterFlags
	maxSize, maxMemory         units.Size
	include, exclude, options  []string
	metricsAddr                string
	passthrough, daemon, debug bool
	quiet, sloppy, fake        bool // for mount(8)
}

func (a *app) mountCommand() *cobra.Command {
	var f mountFlags
	cmd := &cobra.Command{
		Use:   "mount SOURCE MOUNTPOINT",
		Short: "Serve a folder, an SFTP server or an S3 bucket through the cache",
		Long: `Mounts SOURCE on MOUNTPOINT, and keeps what is read on the local disk. Writes go
through to the source. "unmount", umount, SIGINT or SIGTERM ends it.

SOURCE is a folder, such as an NFS or SMB mount; sftp://[user@]host[:port]/path or
[user@]host:path; or s3://bucket/prefix, which is read-only.

Each flag can also be a variable: CACHEFILESD_MAX_SIZE for --max-size.`,
		Example: `  cachefilesd-go mount /mnt/nfs/data ~/data
  cachefilesd-go mount /mnt/nfs/imagenet /data --cache always --read-only --cache-dir /nvme/cache --max-size 500G
  cachefilesd-go mount me@example.com:projects ~/projects --daemon --offline
  cachefilesd-go mount s3://my-bucket/models /models --region eu-west-1
  mount -t fuse.cachefilesd-go /mnt/nfs/data /data -o ro,allow_other,max_size=100G`,
		Args: argCount(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := f.resolve(cmd.Flags(), args[1]); err != nil || f.fake {
				return err
			} else if f.daemon && a.child == nil {
				return startInBackground(cmd.Context())
			}
			return f.run(cmd, args[0], a.child)
		},
	}
	f.add(cmd.Flags())
	return cmd
}

func (f *mountFlags) add(flags *pflag.FlagSet) {
	flags.SortFlags = false
	addCacheDir(flags, &f.mount.Cache.Dir)
	flags.Var(&f.maxSize, "max-size", "cap on the whole cache, or 0 for none (default 10GiB without --cache-dir, else none)")
	f.maxMemory = mount.DefaultMaxMemory
	flags.Var(&f.maxMemory, "max-memory", "limit on this process's memory; near it, the kernel is asked to forget files")
	flags.StringVar((*string)(&f.mount.Cache.CullPolicy), "cull-policy", "", "what goes first when the cache is full: adaptive or lru (default adaptive)")
	flags.StringVar(&f.mount.Volume, "volume", "", "name of this source's part of the cache (default derived from the source)")
	flags.BoolVar(&f.mount.ReadOnly, "read-only", false, "refuse all changes")
	flags.BoolVar(&f.mount.AllowOther, "allow-other", false, "let other users in, each with their own rights")
	flags.BoolVar(&f.mount.NoExec, "noexec", false, "let no program run from the mount")
	flags.BoolVar(&f.daemon, "daemon", false, "go to the background once the mount is ready")
	f.consistency.add(flags)
	f.offline.add(flags)
	flags.BoolVar(&f.mount.MetaCache, "meta-cache", false, "remember metadata in memory; only if nobody else changes the source")
	flags.StringArrayVar(&f.include, "include", nil, "store only the files that match `GLOB`; may be repeated")
	flags.StringArrayVar(&f.exclude, "exclude", nil, "never store the files that match `GLOB`; may be repeated")
	flags.BoolVar(&f.mount.Cache.VerifyReads, "verify-reads", false, "check every hit against its hash; turns passthrough off")
	flags.BoolVar(&f.passthrough, "passthrough", false, "let the kernel read whole cached files by itself; their readers then miss changes (default true for S3 only)")
	f.source.add(flags)
	f.cluster.add(flags)
	flags.StringVar(&f.metricsAddr, "metrics-addr", "", "serve Prometheus metrics on `HOST:PORT`")
	flags.StringArrayVarP(&f.options, "options", "o", nil, "flags as fstab has them, such as ro,max_size=10G")
	flags.BoolVar(&f.debug, "debug", false, "log more")
	for name, set := range map[string]*bool{"quiet": &f.quiet, "sloppy": &f.sloppy, "fake": &f.fake} {
		flags.BoolVar(set, name, false, "")
		flags.Lookup(name).Hidden = true
	}
}

// resolve turns flags, options and variables into the configuration.
func (f *mountFlags) resolve(flags *pflag.FlagSet, target string) (err error) {
	if err := mountopts.Apply(f.options, flags, f.sloppy); err != nil {
		return usageError{err}
	}
	if err := applyEnvironment(flags); err != nil {
		return err
	}
	if flags.Changed("max-size") {
		f.maxSize = cmp.Or(f.maxSize, cache.Uncapped)
	} else if f.mount.Cache.Dir == "" {
		f.mount.Cache.DefaultMaxSize = defaultMaxSize
	}
	if err := f.mount.Cache.CullPolicy.Validate(); err != nil {
		return usagef("--cull-policy: %w", err)
	}
	if f.mount.Cache.Limits.MaxSize = int64(f.maxSize); f.mount.Cache.Limits.Validate() != nil {
		return usagef("--max-size: %w", f.mount.Cache.Limits.Validate())
	}
	if f.mount.MaxMemory = int64(f.maxMemory); f.maxMemory < mount.LeastMaxMemory {
		return usagef("--max-memory: give %v or more", units.Size(mount.LeastMaxMemory))
	}
	if f.mount.Cache.Dir, err = cacheDirOr(f.mount.Cache.Dir); err != nil {
		return err
	}
	if f.mount.Mountpoint = target; flags.Changed("passthrough") {
		f.mount.Passthrough = &f.passthrough
	}
	if err := errors.Join(addPatterns(&f.mount.Filter.Include, "include", f.include), addPatterns(&f.mount.Filter.Exclude, "exclude", f.exclude)); err != nil {
		return err
	}
	if f.mount.Offline, err = f.offline.options(flags); err != nil {
		return err
	}
	if f.mount.Policy, err = f.consistency.policy(flags); err != nil {
		return err
	}
	f.source.closeToOpen, f.source.mayGoOffline = f.mount.Policy.CloseToOpen && !f.mount.MetaCache, f.offline.allowed
	f.mount.Cluster, err = f.cluster.config(flags, f.source.closeToOpen)
	return err
}

func addPatterns(to *policy.Patterns, flag string, patterns []string) error {
	for _, pattern := range patterns {
		if err := to.Add(pattern); err != nil {
			return usagef("--%s: %w", flag, err)
		}
	}
	return nil
}

func (f *mountFlags) run(cmd *cobra.Command, sourceName string, child *background.Child) (err error) {
	log := newLogger(child != nil, f.debug)
	f.mount.Log, f.mount.Cache.Logger, f.mount.Troubles = log, log, &source.Troubles{Log: log}
	child.Automount(cmd.Context(), f.mount.Cache.Dir)
	if f.mount.Source, err = f.openSource(cmd.Context(), sourceName, child); err != nil {
		return err
	}
	defer func() { _ = f.mount.Source.Close() }() // all that was written has been flushed
	if err := mountpoint.CheckLayout(f.mount.Source.Info().Local, f.mount.Cache.Dir, f.mount.Mountpoint); err != nil {
		return usageError{err}
	}
	served, err := metrics.Listen(f.metricsAddr)
	if err != nil {
		return err
	}
	defer served.Close()
	m, err := mount.Start(f.mount)
	if err != nil {
		return err
	}
	keeper := m.Client().Keeper()
	served.Add(metrics.Sources{Cache: m.Client().Cache(), Mount: m.Status, Keeping: keeper.Active, Culled: keeper.Culled})
	f.announce(m, child)
	select {
	case <-cmd.Context().Done():
	case <-m.Unmounted():
	}
	unmountErr, commitErr := m.Close()
	warnUncommitted(log, commitErr)
	return unmountErr
}

// warnUncommitted reports a cache that was failing at the end. That loses
// nothing but speed, so it is no failure of the command.
func warnUncommitted(log *slog.Logger, err error) {
	if err != nil {
		log.Warn("the last data could not be committed to the cache", "cause", err)
	}
}

func (f *mountFlags) announce(m *mount.Mount, child *background.Child) {
	s, passthrough := m.Status(), "on"
	if !s.Passthrough {
		passthrough = "off (" + s.PassthroughOff + ")"
	}
	line := logging.Printable(fmt.Sprintf("mounted %s on %s, cache in %s, passthrough %s", s.Source, s.Mountpoint, s.CacheDir, passthrough))
	switch {
	case child == nil:
		fmt.Println(line)
	case f.quiet:
		child.Report(background.Report{})
		f.mount.Log.Info(line)
	default:
		child.Report(background.Report{Message: line + "\n"})
	}
}
