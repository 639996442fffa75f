package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"github.com/spf13/viper"
)

const (
	envPrefix      = "CACHEFILESD"
	defaultMaxSize = 10 << 30
)

// flagError turns cobra's complaint into one line with a way out.
func flagError(cmd *cobra.Command, err error) error {
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		// Cobra suggests only commands, so each flag stands in as one.
		names := &cobra.Command{SuggestionsMinimumDistance: 2}
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			names.AddCommand(&cobra.Command{Use: f.Name, Run: func(*cobra.Command, []string) {}})
		})
		if near := names.SuggestionsFor(unknown.GetSpecifiedName()); len(near) > 0 && unknown.GetSpecifiedShortnames() == "" {
			return usagef("%w; did you mean --%s?", err, near[0])
		}
	}
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok && invalid.GetFlag().Value.Type() != "bool" {
		return usagef("--%s: %w", invalid.GetFlag().Name, invalid.Unwrap())
	}
	return usagef("%w; see '%s --help'", err, cmd.CommandPath())
}

// argCount accepts from least to most arguments, or any number from least if most is negative.
func argCount(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || most >= 0 && len(args) > most {
			return usagef("usage: %s; see '%s --help'", strings.TrimSuffix(cmd.UseLine(), " [flags]"), cmd.CommandPath())
		}
		return nil
	}
}

// applyEnvironment gives each flag that was not set the value of its variable:
// CACHEFILESD_MAX_SIZE for --max-size.
func applyEnvironment(flags *pflag.FlagSet) (err error) {
	env := viper.New()
	env.SetEnvPrefix(envPrefix)
	env.SetEnvKeyReplacer(strings.NewReplacer("-", "_"))
	env.AutomaticEnv()
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Changed || f.Name == "help" || err != nil || !env.IsSet(f.Name) {
			return
		}
		if err = f.Value.Set(env.GetString(f.Name)); err != nil {
			err = usagef("%s_%s: %w", envPrefix, strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_")), err)
		}
		f.Changed = true
	})
	return err
}

func addCacheDir(flags *pflag.FlagSet, dir *string) {
	flags.StringVar(dir, "cache-dir", "", "cache root (default ~/.cache/cachefilesd-go, or /var/cache/cachefilesd-go for root)")
}

// cacheDirOr returns dir, or the default cache root if that is "".
func cacheDirOr(dir string) (string, error) {
	if dir != "" {
		return dir, nil
	}
	if os.Geteuid() == 0 {
		return "/var/cache/cachefilesd-go", nil
	}
	base, err := os.UserCacheDir()
	if err != nil {
		return "", usageError{fmt.Errorf("no default cache dir: %w; give --cache-dir", err)}
	}
	return filepath.Join(base, "cachefilesd-go"), nil
}

// resolveCacheDir returns the root that a command's --cache-dir flag, its
// variable or the default names.
func resolveCacheDir(cmd *cobra.Command, dir *string) (string, error) {
	if err := applyEnvironment(cmd.Flags()); err != nil {
		return "", err
	}
	return cacheDirOr(*dir)
}
