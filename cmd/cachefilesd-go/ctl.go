package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/device"
	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
)

func ctlCommand() *cobra.Command {
	var cacheDir string
	cmd := &cobra.Command{
		Use:   "ctl [COMMAND...]",
		Short: "Send /dev/cachefiles commands to the keeper of a cache",
		Long: `Sends commands to the process that keeps a cache: the daemon, or else a mount.
With no command, it prints the state line. Changed limits apply at once, and last
while that process is the keeper. cull and inuse take a path relative to the root,
or a name in the working directory if that is inside the root.`,
		Example: `  cachefilesd-go ctl
  cachefilesd-go ctl brun 20%
  cachefilesd-go ctl --cache-dir /srv/cache 'brun 30%' 'bcull 20%'
  cachefilesd-go ctl inuse cache/Ivolume/@3f/Dmodel.bin`,
		RunE: func(cmd *cobra.Command, args []string) error {
			root, err := resolveCacheDir(cmd, &cacheDir)
			if err != nil {
				return err
			}
			return runCtl(cmd, root, args)
		},
	}
	addCacheDir(cmd.Flags(), &cacheDir)
	return cmd
}

func runCtl(cmd *cobra.Command, root string, args []string) error {
	if len(args) > 0 && !strings.ContainsAny(args[0], " \t") {
		args = []string{strings.Join(args, " ")}
	}
	var commands []devctl.Command
	for _, line := range args {
		c, err := devctl.Parse(line)
		if err != nil {
			return usageError{err}
		}
		if c.Verb == devctl.Cull || c.Verb == devctl.InUse {
			c.Arg = admin.RelativeToRoot(root, c.Arg)
		}
		commands = append(commands, c)
	}
	client, err := devctl.Dial(root)
	if errors.Is(err, devctl.ErrNoKeeper) {
		return fmt.Errorf("%w; start the daemon or a mount, or give --cache-dir", err)
	} else if err != nil {
		return err
	}
	defer func() { _ = client.Close() }()
	for _, c := range commands {
		if err := client.Do(cmd.Context(), c.String()); err != nil {
			if errno, ok := errors.AsType[unix.Errno](err); ok && !strings.Contains(err.Error(), unix.ErrnoName(errno)) {
				err = fmt.Errorf("%w (%s)", err, unix.ErrnoName(errno))
			}
			return fmt.Errorf("%s: %w", c, err)
		}
	}
	if len(commands) > 0 {
		return nil
	}
	state, err := client.State(cmd.Context())
	if err == nil {
		fmt.Println(state)
	}
	return err
}

func deviceCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "device DIR",
		Short: "Serve DIR/cachefiles, a stand-in for /dev/cachefiles",
		Long: `Serves DIR/cachefiles, which opens, reads, writes, polls and closes as the kernel's
device does. The program that opens it and binds a cache is that cache's keeper.`,
		Example: `  cachefilesd-go device /run/cachefiles &
  ln -s /run/cachefiles/cachefiles /dev/cachefiles
  cachefilesd -n                                 # the stock daemon`,
		Args: argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return device.Serve(cmd.Context(), args[0], newLogger(false, false), func(path string) {
				fmt.Println("serving", logging.Printable(path))
			})
		},
	}
}
