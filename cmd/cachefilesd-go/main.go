// Command cachefilesd-go caches network filesystems on a local disk.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
)

// The exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

// A usageError is a mistake in the command line or the configuration.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func main() { os.Exit(run(os.Args)) }

func run(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGINT, unix.SIGTERM)
	defer stop()
	signal.Ignore(unix.SIGPIPE) // a mount must outlive whatever read its log
	root := rootCommand()
	root.SetArgs(args[1:])
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "cachefilesd-go:", oneLine(err))
	if _, ok := errors.AsType[usageError](err); ok {
		return exitUsage
	}
	return exitFailure
}

func oneLine(err error) string {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		var parts []string
		for _, part := range joined.Unwrap() {
			parts = append(parts, part.Error())
		}
		if strings.Join(parts, "\n") == err.Error() {
			return logging.Printable(strings.Join(parts, "; "))
		}
	}
	return logging.Printable(err.Error())
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "cachefilesd-go",
		Short:         "Cache network filesystems on a local disk",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(flagError)
	root.AddCommand(mountCommand())
	return root
}

func stderrLogger(debug bool) *slog.Logger {
	level := slog.LevelInfo
	if debug {
		level = slog.LevelDebug
	}
	return logging.New(logging.Writer(os.Stderr), level)
}
