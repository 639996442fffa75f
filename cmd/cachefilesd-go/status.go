package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/status"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountpoint"
)

func statusCommand() *cobra.Command {
	var cacheDir string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status [PATH...]",
		Short: "Show caches and mounts, or how much of a path is cached",
		Long: `With no PATH, shows the default cache and that of each of your mounts, or only the
one that --cache-dir names. With PATHs inside mounts, shows how much of each is cached.`,
		Example: `  cachefilesd-go status
  cachefilesd-go status /data/train
  cachefilesd-go status --json | jq '.mounts[].hit_ratio'`,
		RunE: func(cmd *cobra.Command, paths []string) error {
			dir, err := resolveCacheDir(cmd, &cacheDir)
			if err != nil {
				return err
			}
			report, err := gatherStatus(cmd.Context(), dir, cacheDir != "", paths)
			if err != nil {
				return err
			} else if !asJSON {
				fmt.Print(report)
				return nil
			}
			out := json.NewEncoder(os.Stdout)
			out.SetIndent("", "  ")
			return out.Encode(report)
		},
	}
	addCacheDir(cmd.Flags(), &cacheDir)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON, whose fields are stable")
	return cmd
}

// gatherStatus describes the cache in dir and, unless only, those of all mounts.
func gatherStatus(ctx context.Context, dir string, only bool, paths []string) (status.Report, error) {
	report := status.Report{Caches: []status.Cache{}, Mounts: []admin.Status{}, Paths: []admin.Total{}}
	mounts, err := admin.NewMounts()
	if err != nil {
		return report, err
	}
	defer mounts.Close()
	targets, err := findTargets(ctx, mounts, paths)
	if err != nil {
		return report, err
	}
	for _, t := range targets {
		total, err := admin.Sum(ctx, t)
		if err != nil {
			return report, err
		}
		report.Paths = append(report.Paths, total)
	}
	dir, _ = mountpoint.Resolve(dir) // Describe meets the same trouble, and says so
	var dirs []string
	for _, m := range mounts.All(ctx) {
		if m.Status.CacheDir, _ = mountpoint.Resolve(m.Status.CacheDir); !only || m.Status.CacheDir == dir {
			report.Mounts, dirs = append(report.Mounts, m.Status), append(dirs, m.Status.CacheDir)
		}
	}
	if _, err := os.Stat(dir); err == nil || len(dirs) == 0 {
		dirs = append(dirs, dir)
	}
	slices.Sort(dirs)
	for _, dir := range slices.Compact(dirs) {
		c, err := status.Describe(ctx, dir)
		if err != nil {
			return report, err
		}
		report.Caches = append(report.Caches, c)
	}
	return report, nil
}
