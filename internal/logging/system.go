package logging

import (
	"log/slog"
	"log/syslog"
	"os"

	"github.com/coreos/go-systemd/v22/journal"
)

// System returns a Sink for a service: the journal if systemd has connected
// stderr to it, else syslog if that runs, else stderr.
func System() Sink {
	if ours, _ := journal.StderrIsJournalStream(); ours && journal.Enabled() {
		return func(level slog.Level, line string) error { return journal.Send(line, priority(level), nil) }
	}
	w, err := syslog.New(syslog.LOG_DAEMON, "cachefilesd-go")
	if err != nil {
		return Writer(os.Stderr)
	}
	send := map[journal.Priority]func(string) error{
		journal.PriErr: w.Err, journal.PriWarning: w.Warning, journal.PriInfo: w.Info, journal.PriDebug: w.Debug,
	}
	return func(level slog.Level, line string) error { return send[priority(level)](line) }
}

func priority(level slog.Level) journal.Priority {
	switch {
	case level >= slog.LevelError:
		return journal.PriErr
	case level >= slog.LevelWarn:
		return journal.PriWarning
	case level >= slog.LevelInfo:
		return journal.PriInfo
	}
	return journal.PriDebug
}
