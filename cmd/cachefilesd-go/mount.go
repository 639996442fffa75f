package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/culling"
	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mountpoint"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/dir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

type mountFlags struct {
	cacheDir, volume                             string
	maxSize                                      units.Size
	passthrough, debug                           bool
	readOnly, allowOther, metaCache, verifyReads bool
	consistency                                  consistencyFlags
}

func (a *app) mountCommand() *cobra.Command {
	var f mountFlags
	cmd := &cobra.Command{
		Use:   "mount SOURCE MOUNTPOINT",
		Short: "Serve a folder through the cache",
		Args:  argCount(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := applyEnvironment(cmd.Flags()); err != nil {
				return err
			}
			return f.run(cmd, args[0], args[1])
		},
	}
	flags := cmd.Flags()
	addCacheDir(flags, &f.cacheDir)
	flags.Var(&f.maxSize, "max-size", "cap on the cache")
	flags.StringVar(&f.volume, "volume", "", "name of this source's part of the cache")
	flags.BoolVar(&f.passthrough, "passthrough", true, "let the kernel read complete files from the cache by itself")
	flags.BoolVar(&f.readOnly, "read-only", false, "refuse all changes")
	flags.BoolVar(&f.allowOther, "allow-other", false, "let other users in, each with their own rights")
	flags.BoolVar(&f.metaCache, "meta-cache", false, "remember metadata in memory; only if nobody else changes the source")
	flags.BoolVar(&f.verifyReads, "verify-reads", false, "check every hit against its hash; turns passthrough off")
	f.consistency.add(flags)
	flags.BoolVar(&f.debug, "debug", false, "log more")
	return cmd
}

func (f *mountFlags) run(cmd *cobra.Command, sourceName, target string) (err error) {
	log := newLogger(false, f.debug)
	if f.cacheDir == "" && !cmd.Flags().Changed("max-size") {
		f.maxSize = defaultMaxSize
	}
	if f.cacheDir, err = cacheDirOr(f.cacheDir); err != nil {
		return err
	}
	policy, err := f.consistency.policy(cmd.Flags())
	if err != nil {
		return err
	}
	src, err := dir.New(sourceName)
	if err != nil {
		return err
	}
	if err := mountpoint.CheckLayout(src.Info().Local, f.cacheDir, target); err != nil {
		return usageError{err}
	}
	c, err := cache.Open(cache.Config{Dir: f.cacheDir, Limits: cache.Limits{MaxSize: int64(f.maxSize)}, VerifyReads: f.verifyReads, Logger: log})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	defer culling.Keep(c).Stop()
	var wanted *bool
	if cmd.Flags().Changed("passthrough") {
		wanted = &f.passthrough
	}
	m, err := mount.Start(mount.Config{
		Source: src, Mountpoint: target, Cache: c, Volume: f.volume, Policy: policy, Passthrough: wanted, Log: log,
		ReadOnly: f.readOnly, AllowOther: f.allowOther, MetaCache: f.metaCache,
	})
	if err != nil {
		return err
	}
	passthrough := "on"
	if reason := m.PassthroughOff(); reason != "" {
		passthrough = "off (" + reason + ")"
	}
	fmt.Println(logging.Printable(fmt.Sprintf("mounted %s on %s, cache in %s, passthrough %s", src.Info().Name, m.Path(), c.Dir(), passthrough)))
	select {
	case <-cmd.Context().Done():
	case <-m.Unmounted():
	}
	return m.Close()
}
