// Package logging writes log lines that no file name can forge.
package logging

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"
)

// Printable escapes all in text that could end a line or steer a terminal.
func Printable(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsPrint(r) && (r != utf8.RuneError || size > 1) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return b.String()
}

// A Sink takes one finished line.
type Sink func(level slog.Level, line string) error

// Writer returns a Sink that writes to w.
func Writer(w io.Writer) Sink {
	var mu sync.Mutex
	return func(level slog.Level, line string) error {
		mu.Lock()
		defer mu.Unlock()
		prefix := ""
		if level != slog.LevelInfo {
			prefix = strings.ToLower(level.String()) + ": "
		}
		_, err := fmt.Fprintf(w, "cachefilesd-go: %s%s\n", prefix, line)
		return err
	}
}

// New returns a logger that sends sink the lines from level up.
func New(sink Sink, level slog.Leveler) *slog.Logger {
	return slog.New(handler{sink: sink, level: level})
}

type handler struct {
	sink  Sink
	level slog.Leveler
	attrs string
}

func (h handler) Enabled(_ context.Context, level slog.Level) bool { return level >= h.level.Level() }

func (h handler) Handle(_ context.Context, r slog.Record) error {
	line := Printable(strings.TrimSpace(r.Message)) + h.attrs
	for a := range r.Attrs {
		line += format(a)
	}
	return h.sink(r.Level, line)
}

func format(a slog.Attr) string {
	value := a.Value.Resolve().String()
	if value == "" || strings.ContainsAny(value, ` "=`) || Printable(value) != value {
		value = strconv.Quote(value)
	}
	return " " + a.Key + "=" + value
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	for _, a := range attrs {
		h.attrs += format(a)
	}
	return h
}

func (h handler) WithGroup(string) slog.Handler { return h }
