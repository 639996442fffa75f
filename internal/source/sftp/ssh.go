package sftp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// pipeSize gives ssh room to pass on a burst. What it must hold back goes in a
// buffer that it copies each time it grows, which slows a transfer to a crawl.
const pipeSize = 1 << 20

// An ssh is the way to log in to one server.
type ssh struct {
	command []string // the program and its own options
	address Address
	config  map[string]string // as ssh resolves it; empty if the program is not OpenSSH's
	pulse   source.Pulse
}

func newSSH(ctx context.Context, command []string, a Address) (*ssh, error) {
	if _, err := exec.LookPath(command[0]); err != nil {
		return nil, fmt.Errorf("%w; install OpenSSH's client", err)
	}
	s := &ssh{command: command, address: a, config: map[string]string{}}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	cmd := exec.CommandContext(ctx, command[0], slices.Concat(command[1:], []string{"-G"}, a.args())...)
	cmd.WaitDelay = time.Second
	resolved, _ := cmd.Output() // the login will meet any error
	for line := range strings.Lines(string(resolved)) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		s.config[key] = value
	}
	return s, nil
}

// identity tells the server and the account from any other that this machine can reach.
func (s *ssh) identity() string {
	if s.config["hostname"] == "" {
		return fmt.Sprintf("%q %s", s.command, s.address.login())
	}
	var parts []string
	if filepath.Base(s.command[0]) != "ssh" { // a wrapper may lead elsewhere with the same configuration
		parts = slices.Clone(s.command)
	}
	for _, key := range []string{"user", "hostname", "port", "hostkeyalias", "proxyjump", "proxycommand"} {
		parts = append(parts, s.config[key])
	}
	if strings.Contains(s.config["proxycommand"], "%n") {
		parts = append(parts, s.address.Host)
	}
	return fmt.Sprintf("%q", parts)
}

// options keep a configuration that is meant for a shell from getting in the way.
func (s *ssh) options() []string {
	options := []string{"-x", "-a", "-T", "-oClearAllForwardings=yes", "-oRemoteCommand=none", "-oPermitLocalCommand=no", "-oControlMaster=no"}
	for _, o := range []struct{ key, resolved, value string }{
		{"serveraliveinterval", "0", "15"}, {"connecttimeout", "none", "30"}, {"forkafterauthentication", "yes", "no"}, {"stdinnull", "yes", "no"},
	} {
		if s.config[o.key] == o.resolved {
			options = append(options, "-o"+o.key+"="+o.value)
		}
	}
	return options
}

// A transcript keeps the end of what ssh has printed.
type transcript struct {
	mu   sync.Mutex
	text []byte
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, p...)
	t.text = t.text[max(len(t.text)-4096, 0):]
	return len(p), nil
}

// explain returns the reason for an end that showed as err.
func (t *transcript) explain(err error) error {
	if _, ok := errors.AsType[*wire.Violation](err); ok {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	lines := strings.FieldsFunc(string(t.text), func(r rune) bool { return r == '\n' || r == '\r' })
	lines = slices.DeleteFunc(lines, func(line string) bool { return strings.HasPrefix(line, "Warning: Permanently added") })
	return errors.New(cmp.Or(strings.TrimSuffix(strings.Join(lines[max(len(lines)-2, 0):], "; "), "."), "the connection was closed"))
}

// shielded runs a program deaf to the terminal's signals. ssh has to stay in our first process
// group to ask for a password, and must outlive a Ctrl-C or a hang-up there.
const shielded = `trap '' HUP INT QUIT; exec "$@"`

// login returns a client, and a channel that gives the reason once that has ended. ctx ends it.
func (s *ssh) login(ctx context.Context, options ...string) (*wire.Client, <-chan error, error) {
	ctx, stop := context.WithCancel(ctx)
	cmd := exec.CommandContext(ctx, "/bin/sh", slices.Concat([]string{"-c", shielded, "sh"}, s.command, options, s.options(), []string{"-s"}, s.address.args(), []string{"sftp"})...)
	said := new(transcript)
	cmd.Stderr, cmd.WaitDelay = said, time.Second
	cmd.Cancel = func() error { return cmd.Process.Signal(unix.SIGTERM) } // at which it restores the terminal
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
		stop()
		return nil, nil, err
	}
	end := func(cause error) error {
		defer stop()
		defer time.AfterFunc(time.Second/4, stop).Stop() // it may be about to say why
		_ = cmd.Wait()                                   // what it has printed says more than its status
		return said.explain(cause)
	}
	if pipe, ok := out.(*os.File); ok {
		if raw, err := pipe.SyscallConn(); err == nil { // all this is only for speed
			_ = raw.Control(func(fd uintptr) { _, _ = unix.FcntlInt(fd, unix.F_SETPIPE_SZ, pipeSize) })
		}
	}
	client, err := wire.New(s.pulse.Watch(out), in)
	if err != nil {
		// ssh has the status 255 for its own failures, and passes on that of what the server has run.
		if err = end(err); filepath.Base(s.command[0]) == "ssh" && s.config["hostname"] != "" && cmd.ProcessState.Exited() && cmd.ProcessState.ExitCode() != 255 {
			err = fmt.Errorf("%w: %w", errNoSFTP, err)
		}
		return nil, nil, err
	}
	ended := make(chan error, 1)
	go func() {
		<-client.Ended()
		ended <- end(client.Cause())
	}()
	return client, ended, nil
}

var errNoSFTP = errors.New("the account gets no SFTP")

// isRefusal reports whether a login has reached the server and failed, as it is likely to again.
func isRefusal(err error) bool {
	_, answered := errors.AsType[*wire.Violation](err)    // by a shell that lets nobody in, say
	if strings.Contains(err.Error(), "connect to host") { // where a firewall may deny permission
		return false
	}
	return answered || errors.Is(err, errNoSFTP) || slices.ContainsFunc([]string{"Permission denied", "authentication failures", "Host key verification failed", "subsystem request failed", "has expired"},
		func(words string) bool { return strings.Contains(err.Error(), words) })
}
