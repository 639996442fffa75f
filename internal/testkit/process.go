package testkit

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

var binaries struct {
	sync.Mutex
	dir string
}

// Main runs the tests of a package that uses Binary, and removes what was built.
func Main(m *testing.M) {
	code := m.Run()
	if binaries.dir != "" {
		_ = os.RemoveAll(binaries.dir)
	}
	os.Exit(code)
}

// Binary returns the path of the program, built with the race detector if the
// test was.
func Binary(t testing.TB) string {
	t.Helper()
	info, _ := debug.ReadBuildInfo()
	return build(t, slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}))
}

// StaticBinary returns the path of the program as it is shipped.
func StaticBinary(t testing.TB) string {
	t.Helper()
	return build(t, false)
}

func build(t testing.TB, race bool) string {
	t.Helper()
	if given := os.Getenv("TEST_PROGRAM"); given != "" { // where there is no Go
		return given
	}
	binaries.Lock()
	defer binaries.Unlock()
	if binaries.dir == "" {
		dir, err := os.MkdirTemp("", "cfgo-bin")
		Check(t, err)
		Check(t, os.Chmod(dir, 0o755))
		binaries.dir = dir
	}
	path := filepath.Join(binaries.dir, fmt.Sprint("race-", race), "cachefilesd-go")
	if _, err := os.Stat(path); err == nil {
		return path
	}
	cmd := exec.Command("go", "build", fmt.Sprint("-race=", race), "-o", path, "github.com/cachefilesd-go/cachefilesd-go/cmd/cachefilesd-go")
	if !race {
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOFLAGS=-trimpath") // as the Makefile, which saves a build
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	return path
}

// A Process is a program that runs beside the test, and ends with it.
type Process struct {
	t      testing.TB
	cmd    *exec.Cmd
	exited chan struct{}

	mu     sync.Mutex
	output bytes.Buffer
}

// Start starts a command, and gathers what it prints.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = p, p, time.Second
	cmd.Env = append(cmd.Environ(), "GORACE=atexit_sleep_ms=0")
	Check(t, cmd.Start())
	go func() {
		defer close(p.exited)
		_ = cmd.Wait() // Wait returns the status
	}()
	t.Cleanup(func() {
		p.Signal(unix.SIGKILL)
		tasks.Wait(p.exited, 10*time.Second)
		if out := p.Output(); strings.Contains(out, "DATA RACE") || strings.Contains(out, "panic") {
			t.Errorf("%v printed:\n%s", cmd.Args, out)
		} else if t.Failed() && out != "" {
			t.Logf("%v printed:\n%s", cmd.Args, out[max(len(out)-4000, 0):])
		}
	})
	return p
}

func (p *Process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(b)
}

// Output returns what the process has printed so far.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool { return tasks.Closed(p.exited) }

// Signal signals the process, if it still runs.
func (p *Process) Signal(sig unix.Signal) {
	if err := p.cmd.Process.Signal(sig); !errors.Is(err, os.ErrProcessDone) {
		Check(p.t, err)
	}
}

// Await waits until the process has printed text.
func (p *Process) Await(text string) {
	p.t.Helper()
	Eventually(p.t, fmt.Sprintf("it prints %q", text), func() bool { return p.Exited() || strings.Contains(p.Output(), text) })
	Contains(p.t, p.Output(), text)
}

// Wait waits for the end, and returns the exit status.
func (p *Process) Wait() int {
	p.t.Helper()
	Eventually(p.t, fmt.Sprint(p.cmd.Args, " exits"), p.Exited)
	return p.cmd.ProcessState.ExitCode()
}

// Stop ends the process with SIGTERM, at which it must exit 0.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(unix.SIGTERM)
	Equal(p.t, "exit status after SIGTERM", p.Wait(), 0)
}

// Kill ends the process with SIGKILL.
func (p *Process) Kill() {
	p.t.Helper()
	p.Signal(unix.SIGKILL)
	p.Wait()
}

// CLI runs the program to its end, and returns its output and exit status.
func CLI(t testing.TB, args ...string) (output string, status int) {
	t.Helper()
	p := Start(t, exec.Command(Binary(t), args...))
	status = p.Wait()
	return p.Output(), status
}

// MustCLI is CLI for a command that must exit 0.
func MustCLI(t testing.TB, args ...string) string {
	t.Helper()
	output, status := CLI(t, args...)
	if status != 0 {
		t.Fatalf("%v exited %d:\n%s", args, status, output)
	}
	return output
}

// Status returns a number from the process's /proc/PID/status.
func (p *Process) Status(field string) (n int64) {
	p.t.Helper()
	_, rest, _ := strings.Cut(string(ReadFile(p.t, "/proc/"+itoa(p.PID())+"/status")), "\n"+field+":")
	_, err := fmt.Sscan(rest, &n)
	Check(p.t, err)
	return n
}

// PeakMemory returns the most bytes that the process has had resident.
func (p *Process) PeakMemory() int64 { return p.Status("VmHWM") << 10 }

// Calls returns how many reads and writes the process has made. Unlike CPU
// time, that shows a busy loop whatever the load on the machine.
func (p *Process) Calls() int64 {
	p.t.Helper()
	var chars, reads, writes int64
	_, err := fmt.Sscanf(string(ReadFile(p.t, "/proc/"+itoa(p.PID())+"/io")), "rchar: %d\nwchar: %d\nsyscr: %d\nsyscw: %d", &chars, &chars, &reads, &writes)
	Check(p.t, err)
	return reads + writes
}

// CPUTime returns how long the process has run for.
func (p *Process) CPUTime() time.Duration {
	p.t.Helper()
	const cpuClockOfProcess = 2 // see clock_getcpuclockid(3)
	var used unix.Timespec
	Check(p.t, unix.ClockGettime(int32(^p.PID()<<3|cpuClockOfProcess), &used))
	return time.Duration(used.Nano())
}
