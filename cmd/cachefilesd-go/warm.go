package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/progress"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

// pathCommand completes a command that acts on paths inside mounts.
func pathCommand(cmd *cobra.Command, run func(ctx context.Context, targets []admin.Target) error) *cobra.Command {
	paths := addPaths(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return onTargets(cmd.Context(), paths, args, run) }
	return cmd
}

// A pathList returns a command's arguments, and the paths that its --from lists.
type pathList func(args []string) ([]string, error)

func addPaths(cmd *cobra.Command) pathList {
	from := cmd.Flags().String("from", "", "read more paths from `FILE`, or - for stdin: one a line, or NUL-separated")
	return func(args []string) ([]string, error) {
		if *from == "" {
			return args, argCount(1, -1)(cmd, args)
		}
		listed, err := readList(*from)
		if err != nil {
			return nil, usagef("--from: %w", err)
		}
		return append(args, listed...), nil
	}
}

func onTargets(ctx context.Context, list pathList, args []string, run func(context.Context, []admin.Target) error) error {
	paths, err := list(args)
	if err != nil {
		return err
	}
	mounts, err := admin.NewMounts()
	if err != nil {
		return err
	}
	defer mounts.Close()
	targets, err := mounts.FindAll(ctx, paths)
	if err != nil {
		return err
	}
	return run(ctx, targets)
}

func readList(name string) ([]string, error) {
	if name == "-" {
		return admin.ReadList(os.Stdin)
	}
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	return admin.ReadList(f)
}

func warmCommand() *cobra.Command {
	var force bool
	cmd := pathCommand(&cobra.Command{
		Use:   "warm PATH...",
		Short: "Fetch files or trees into the cache",
		Long: `Fetches what the cache lacks of each PATH, which is inside a mount, in parallel.
It skips what is cached, so after Ctrl-C the same command goes on where it stopped.`,
		Example: `  cachefilesd-go warm /data/train /data/labels.json
  find /data -name '*.parquet' -print0 | cachefilesd-go warm --from -`,
	}, func(ctx context.Context, targets []admin.Target) error { return warm(ctx, targets, force, false) })
	cmd.Flags().BoolVar(&force, "force", false, "go on even if it cannot all fit")
	return cmd
}

func evictCommand() *cobra.Command {
	return pathCommand(&cobra.Command{
		Use:   "evict PATH...",
		Short: "Drop files or trees from the cache",
		Long: `Drops the cached data of each PATH, and all that the kernel holds of it. With
--cache always, this is how to see a change at the source. Pins stay.`,
		Example: "  cachefilesd-go evict /data/train",
	}, func(ctx context.Context, targets []admin.Target) error {
		return admin.Apply(ctx, admin.OpEvict, targets)
	})
}

func warm(ctx context.Context, targets []admin.Target, force, pin bool) error {
	var failures []error
	plan, err := admin.NewPlan(ctx, targets, func(err error) { failures = append(failures, err) })
	if err != nil {
		return err
	}
	err = plan.CheckFit(ctx)
	switch {
	case errors.Is(err, admin.ErrNoFit) && force:
		printError(err)
	case errors.Is(err, admin.ErrNoFit) && !pin:
		return fmt.Errorf("%w, or give --force", err)
	case err != nil:
		return err
	case len(failures) > 0 && (pin || plan.Files == 0):
		return failures[0]
	case pin:
		if err := admin.Apply(ctx, admin.OpPin, targets); err != nil {
			return err
		}
	}
	start, missing := time.Now(), plan.Bytes-plan.CachedBytes
	fmt.Printf("%s, %s: %s cached, %s to fetch\n", units.Count(plan.Files, "file"), units.FormatSize(plan.Bytes), units.FormatSize(plan.CachedBytes), units.FormatSize(missing))
	if plan.Excluded > 0 {
		fmt.Printf("--include or --exclude leaves out %s\n", units.Count(plan.Excluded, "more file"))
	}
	meter := progress.Start("warming", missing)
	err = plan.Warm(ctx, meter.Add, func(err error) { failures = append(failures, err) })
	if meter.Stop(); err != nil {
		return err
	}
	for _, failure := range failures {
		printError(failure)
	}
	if len(failures) > 0 {
		return fmt.Errorf("%s could not be warmed", units.Count(len(failures), "path"))
	} else if took := time.Since(start); missing > 0 {
		fmt.Printf("fetched %s in %v, %s/s\n", units.FormatSize(missing), took.Round(time.Millisecond), units.FormatSize(int64(float64(missing)/took.Seconds())))
	}
	return nil
}
