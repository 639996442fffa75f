// Package background runs this program again, detached from its terminal, and
// waits until that copy is ready. A Go process cannot fork.
//
// Until then the copy stays in our process group. Only from there can ssh ask on the
// terminal, and can a mount be made on a folder that waits for the automounter.
package background

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	marker = "_CACHEFILESD_GO_BACKGROUND"
	pipeFD = 3
)

// A Report is how a start in the background went.
type Report struct {
	Status  int // the exit status that it calls for
	Message string
}

// Start runs the copy, and returns its report. The end of ctx has the copy give up.
func Start(ctx context.Context) (Report, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return Report{}, err
	}
	defer func() { _ = r.Close() }()
	program, err := os.Executable()
	if err != nil {
		return Report{}, err
	}
	cmd := &exec.Cmd{
		Path: program, Args: os.Args, Env: append(os.Environ(), marker+"=1"),
		ExtraFiles: []*os.File{w},
		Stderr:     os.Stderr, // for warnings, until it is ready
	}
	if err := errors.Join(cmd.Start(), w.Close()); err != nil {
		return Report{}, err
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Signal(unix.SIGTERM) })()
	raw, err := io.ReadAll(r)
	number, message, _ := strings.Cut(string(raw), " ")
	status, parseErr := strconv.Atoi(number)
	if err != nil || parseErr != nil {
		return Report{}, fmt.Errorf("the background process ended before it was ready: %w", errors.Join(err, cmd.Wait()))
	}
	if status != 0 {
		_ = cmd.Wait() // the report has its status
	}
	return Report{status, message}, nil
}

// A Child is the copy's way to report. A nil Child is a process in the foreground.
type Child struct{ pipe *os.File }

// Self returns the Child if this process was started by Start, and else nil.
// Call it once.
func Self() *Child {
	if os.Getenv(marker) == "" {
		return nil
	}
	_ = os.Unsetenv(marker) // cannot fail on Linux
	unix.CloseOnExec(pipeFD)
	return &Child{os.NewFile(pipeFD, "report")}
}

// Waiting reports whether the starter still waits for a report.
func (c *Child) Waiting() bool { return c != nil && c.pipe != nil }

// Automount sets off any automounts on the way to path. The automounter's own process
// group, which systemd runs every mount helper in, sets off none. It waits no longer than ctx lasts.
func (c *Child) Automount(ctx context.Context, path string) {
	if group := unix.Getpgrp(); c.Waiting() && unix.Setpgid(0, 0) == nil {
		done := make(chan struct{})
		go func() {
			defer close(done)
			_, _ = os.Stat(path + "/.") // whoever uses it will meet any error
		}()
		select {
		case <-done:
		case <-ctx.Done():
		}
		_ = unix.Setpgid(0, group) // which the starter keeps in being
	}
}

// Report tells the starter how it went, and lets go of its terminal, its folder and its stderr.
func (c *Child) Report(r Report) {
	if !c.Waiting() {
		return
	}
	// Nobody is left to hear of a failure in any of this.
	_, _ = unix.Setsid()
	_ = os.Chdir("/")
	if null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0); err == nil {
		_ = unix.Dup3(int(null.Fd()), unix.Stderr, 0)
		_ = null.Close()
	}
	_, _ = fmt.Fprintf(c.pipe, "%d %s", r.Status, r.Message)
	_ = c.pipe.Close()
	c.pipe = nil
}
