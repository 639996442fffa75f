package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon"
	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/background"
	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/config"
)

const stockPIDFile = "/var/run/cachefilesd.pid"

type daemonFlags struct {
	debug                     int
	stderr, foreground, check bool
	file, pidFile             string
}

func (a *app) daemonCommand() *cobra.Command {
	var f daemonFlags
	cmd := &cobra.Command{
		Use:   "cachefilesd-go",
		Short: "Cache network filesystems on a local disk",
		Long: `cachefilesd-go makes the second read of a network file as fast as a local one.

To cache a folder, an SFTP server or an S3 bucket, use "mount". With no command,
it is the daemon: it keeps one cache within its limits, and takes the flags and
the configuration file of the stock cachefilesd.`,
		Example: `  cachefilesd-go mount /mnt/nfs/data ~/data      # read a share through the cache
  cachefilesd-go -n -s                           # the daemon, in the foreground
  cachefilesd-go -f /etc/cachefilesd.conf --check`,
		Version:                    version(),
		SuggestionsMinimumDistance: 2,
		Args:                       noCommand,
		RunE:                       func(cmd *cobra.Command, _ []string) error { return f.run(cmd, a.child) },
	}
	flags := cmd.Flags()
	flags.CountVarP(&f.debug, "debug", "d", "log more")
	flags.BoolVarP(&f.stderr, "stderr", "s", false, "log to stderr, not to the journal or syslog")
	flags.BoolVarP(&f.foreground, "foreground", "n", false, "stay in the foreground")
	flags.StringVarP(&f.file, "config", "f", os.Getenv(envPrefix+"_CONFIG"), "configuration file: stock format, .yaml or .toml (default "+config.DefaultFile+")")
	flags.StringVarP(&f.pidFile, "pidfile", "p", "", "PID file (default "+stockPIDFile+" for root in the background)")
	flags.BoolVar(&f.check, "check", false, "print the settings that would apply, and exit")
	config.AddFlags(flags)
	return cmd
}

func noCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return usagef("no command %q; did you mean %s?", args[0], near[0])
	}
	return usagef("no command %q; see 'cachefilesd-go --help'", args[0])
}

func (f *daemonFlags) run(cmd *cobra.Command, child *background.Child) (err error) {
	cfg, err := config.Load(f.file, cmd.Flags())
	switch {
	case err != nil:
		return usageError{err}
	case f.check:
		fmt.Print(cfg)
		return nil
	case !f.foreground && child == nil:
		return startInBackground(cmd.Context())
	case f.pidFile == "" && child != nil && os.Geteuid() == 0:
		f.pidFile = stockPIDFile
	}
	for _, path := range []*string{&f.file, &f.pidFile} { // in the background we leave the folder
		if *path != "" {
			if *path, err = filepath.Abs(*path); err != nil {
				return err
			}
		}
	}
	d := daemon.Daemon{
		Config:  cfg,
		Log:     newLogger(!f.stderr, f.debug > 0),
		Reload:  func() (config.Config, error) { return config.Load(f.file, cmd.Flags()) },
		PIDFile: f.pidFile,
		Ready:   func() { child.Report(background.Report{}) },
	}
	if err = d.Run(cmd.Context()); err != nil && child != nil && !child.Waiting() {
		d.Log.Error(err.Error()) // stderr leads nowhere by now
	}
	return err
}
