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

	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/background"
	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountopts"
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

// An app is what the commands share.
type app struct {
	child *background.Child // nil in the foreground
}

func main() { os.Exit(run(os.Args)) }

func run(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGINT, unix.SIGTERM)
	defer stop()
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE) // a mount must outlive whatever read its log
	a := &app{child: background.Self()}
	root := a.rootCommand()
	root.SetArgs(args[1:])
	if ours, ok := mountopts.FromHelper(args, func(name string) bool { cmd, _, _ := root.Find([]string{name}); return cmd != root }); ok {
		root.SetArgs(ours)
	}
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	report := background.Report{Status: exitFailure, Message: oneLine(err)}
	if errors.Is(err, context.Canceled) {
		report.Message = "interrupted"
	}
	if _, ok := errors.AsType[usageError](err); ok {
		report.Status = exitUsage
	}
	if a.child.Waiting() {
		a.child.Report(report)
	} else {
		fmt.Fprintln(os.Stderr, "cachefilesd-go:", report.Message)
	}
	return report.Status
}

func printError(err error) { fmt.Fprintln(os.Stderr, "cachefilesd-go:", oneLine(err)) }

// oneLine returns an error's text with the parts of a joined one side by side.
func oneLine(err error) string {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		var texts, lines []string
		for _, part := range joined.Unwrap() {
			texts, lines = append(texts, part.Error()), append(lines, oneLine(part))
		}
		if strings.Join(texts, "\n") == err.Error() {
			return strings.Join(lines, "; ")
		}
	}
	return logging.Printable(err.Error())
}

func (a *app) rootCommand() *cobra.Command {
	root := a.daemonCommand()
	root.SilenceUsage, root.SilenceErrors = true, true
	root.SetFlagErrorFunc(flagError)
	root.AddCommand(a.mountCommand(), unmountCommand(), statusCommand(), warmCommand(), evictCommand(), pinCommand(), unpinCommand(),
		verifyCommand(), benchCommand(), ctlCommand(), deviceCommand())
	return root
}

// startInBackground runs the command again there, and passes on how that went.
func startInBackground(ctx context.Context) error {
	report, err := background.Start(ctx)
	switch {
	case err != nil:
		return err
	case report.Status == exitUsage:
		return usageError{errors.New(report.Message)}
	case report.Status != 0:
		return errors.New(report.Message)
	}
	fmt.Print(report.Message)
	return nil
}

// newLogger logs to stderr, or for a service to wherever the system wants it.
func newLogger(service, debug bool) *slog.Logger {
	sink, level := logging.Writer(os.Stderr), slog.LevelInfo
	if service {
		sink = logging.System()
	}
	if debug {
		level = slog.LevelDebug
	}
	return logging.New(sink, level)
}
