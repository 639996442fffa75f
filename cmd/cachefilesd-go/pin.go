package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
)

func pinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pin PATH...",
		Short: "Fetch files or trees, and exempt them from culling",
		Long: `Exempts each PATH, and all that is or comes to be under it, from culling, and warms
it. A pin lasts across restarts. One that cannot fit is refused.

--list needs no mount. It prints a line for each pin: the volume, a tab and the path in it.`,
		Example: `  cachefilesd-go pin /models/llama
  cachefilesd-go pin --list`,
	}
	var cacheDir string
	paths, list := addPaths(cmd), cmd.Flags().Bool("list", false, "list the pins of the cache instead")
	addCacheDir(cmd.Flags(), &cacheDir)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !*list && cacheDir != "" || *list && (len(args) > 0 || cmd.Flags().Changed("from")) {
			return usagef("give either paths inside mounts, or --list and at most a --cache-dir")
		} else if !*list {
			return onTargets(cmd.Context(), paths, args, func(ctx context.Context, targets []admin.Target) error { return warm(ctx, targets, false, true) })
		}
		dir, err := resolveCacheDir(cmd, &cacheDir)
		if err != nil {
			return err
		}
		pins, err := admin.ListPins(dir)
		for _, pin := range pins {
			fmt.Printf("%s\t%s\n", pin.Volume, logging.Printable(pin.Path))
		}
		return err
	}
	return cmd
}

func unpinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "unpin PATH...",
		Short: "End the pins at and under paths",
		Long: `Ends the pins at and under each PATH, which is inside a mount. With --volume it needs no
mount, and takes the volume and the paths as 'pin --list' prints them; / ends all its pins.`,
		Example: `  cachefilesd-go unpin /models/llama
  cachefilesd-go unpin --volume models /llama`,
	}
	var cacheDir string
	list, volume := addPaths(cmd), cmd.Flags().String("volume", "", "the paths are in the volume `NAME`, and not in a mount")
	addCacheDir(cmd.Flags(), &cacheDir)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *volume == "" && cacheDir != "" {
			return usagef("--cache-dir needs --volume; see 'cachefilesd-go pin --list'")
		} else if *volume == "" {
			err := onTargets(cmd.Context(), list, args, func(ctx context.Context, targets []admin.Target) error {
				return admin.Apply(ctx, admin.OpUnpin, targets)
			})
			if errors.Is(err, admin.ErrNoMount) {
				return fmt.Errorf("%w, or give --volume", err)
			}
			return err
		}
		paths, err := list(args)
		if err != nil || len(paths) == 0 {
			return err
		}
		dir, err := resolveCacheDir(cmd, &cacheDir)
		if err != nil {
			return err
		}
		return admin.UnpinIn(cmd.Context(), dir, *volume, paths, newLogger(false, false))
	}
	return cmd
}
