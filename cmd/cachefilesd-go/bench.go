package main

import (
	"fmt"
	"os"
	"path/filepath"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/bench"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

func benchCommand() *cobra.Command {
	var src sourceFlags
	var scratch, mode string
	limit, size := units.Duration(30*time.Second), units.Size(256<<20)
	cmd := &cobra.Command{
		Use:   "bench SOURCE",
		Short: "Measure a source directly, and through a cold and a warm cache",
		Long: `Reads a sample of the large and the small files in SOURCE three ways, and prints the
rates. It only reads, and it removes its temporary cache afterwards.`,
		Example: `  cachefilesd-go bench /mnt/nfs/data
  cachefilesd-go bench s3://my-bucket/train --cache always --time 1m --size 2G`,
		Args: argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			cfg := bench.Config{Scratch: scratch, Time: time.Duration(limit), Size: int64(size), Log: newLogger(false, false)}
			if cfg.Policy, err = policy.Mode(mode).Policy(); err != nil {
				return usagef("--cache: %w", err)
			} else if limit == 0 || size == 0 {
				return usagef("--time and --size must be more than 0")
			}
			if scratch == "" {
				root, err := cacheDirOr("")
				if cfg.Scratch = filepath.Dir(root); err != nil {
					return err
				}
			}
			if cfg.Source, err = src.open(cmd.Context(), args[0], &source.Troubles{Log: cfg.Log}); err != nil {
				return err
			}
			defer func() { _ = cfg.Source.Close() }()
			rows, passthroughOff, err := bench.Run(cmd.Context(), cfg)
			if err != nil {
				return err
			}
			return printRates(rows, passthroughOff)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&scratch, "cache-dir", "", "folder to make the temporary cache in (default beside the default cache)")
	flags.StringVar(&mode, "cache", string(policy.Auto), "the mode to measure: none, auto or always")
	flags.Var(&limit, "time", "about the longest to run")
	flags.Var(&size, "size", "the most to read of each kind of file, each way")
	src.add(flags)
	return cmd
}

func printRates(rows []bench.Row, passthroughOff string) error {
	table := "\tdirect\tcold\twarm\tsample\n"
	for _, row := range rows {
		perSecond := func(r bench.Rate) float64 { return float64(r.Files) / r.Took.Seconds() }
		label, format := "small files", func(rate float64) string { return fmt.Sprintf("%.0f files/s", rate) }
		if row.Large {
			perSecond = func(r bench.Rate) float64 { return float64(r.Bytes) / r.Took.Seconds() }
			label, format = "large files", func(rate float64) string { return units.FormatSize(int64(rate)) + "/s" }
		}
		direct, cold, warm := perSecond(row.Direct), perSecond(row.Cold), perSecond(row.Warm)
		table += fmt.Sprintf("%s\t%s\t%s (%.1fx)\t%s (%.1fx)\t%s, %s\n", label, format(direct), format(cold), cold/direct,
			format(warm), warm/direct, units.Count(row.Cold.Files, "file"), units.FormatSize(row.Cold.Bytes))
	}
	if table += "Warm reads come from memory as far as they fit.\n"; passthroughOff != "" {
		table += "Passthrough was off: " + passthroughOff + ".\n"
	}
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	if _, err := out.Write([]byte(table)); err != nil {
		return err
	}
	return out.Flush()
}
