package main

import (
	"encoding/json"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/status"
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
			report, err := status.Gather(cmd.Context(), dir, cacheDir != "", paths)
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
