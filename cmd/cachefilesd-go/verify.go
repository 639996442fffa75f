package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/progress"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/verify"
	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

func verifyCommand() *cobra.Command {
	var cacheDir string
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Check every cached object against its hashes, and remove the bad",
		Long: `Reads the whole cache and compares it with the hashes that were taken when it was
stored. It removes the objects that fail, and then exits 1. Mounts can keep running.`,
		Example: `  cachefilesd-go verify
  cachefilesd-go verify --cache-dir /srv/cache`,
		Args: argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := resolveCacheDir(cmd, &cacheDir)
			if err != nil {
				return err
			}
			return runVerify(cmd.Context(), dir)
		},
	}
	addCacheDir(cmd.Flags(), &cacheDir)
	return cmd
}

func runVerify(ctx context.Context, dir string) (err error) {
	r, err := cachedir.OpenForTool(dir, newLogger(false, false))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	tally, err := r.Ledger.Totals()
	if err != nil {
		return err
	}
	meter := progress.Start("verifying", tally.Named.Bytes)
	result, err := verify.Run(ctx, r, verify.Hooks{Read: meter.Add, Bad: func(path, key string, cause error) {
		if key != "" {
			path += " (" + key + ")"
		}
		meter.Println(logging.Printable(fmt.Sprintf("removed %s: %v", path, cause)))
	}})
	meter.Stop()
	fmt.Printf("%d good, %d bad, %d unfinished, %d being written; read %s\n",
		result.Good, result.Bad, result.Unfinished, result.Changing, units.FormatSize(result.Bytes))
	if err == nil && result.Bad > 0 {
		err = fmt.Errorf("cache dir %s had %s; if nothing has edited the cache, check its disk", dir, units.Count(result.Bad, "bad object"))
	}
	return err
}
