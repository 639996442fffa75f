package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

func writeConfig(t *testing.T, text string) string {
	t.Helper()
	path := t.TempDir() + "/cachefilesd.conf"
	tk.WriteFile(t, path, []byte(text))
	return path
}

func startDaemon(t *testing.T, config string, env []string, flags ...string) *tk.Process {
	t.Helper()
	cmd := exec.Command(tk.Binary(t), append([]string{"-n", "-s", "--backend", "user", "-f", config}, flags...)...)
	cmd.Env = append(os.Environ(), env...)
	p := tk.Start(t, cmd)
	p.Await("keeping the cache")
	return p
}

// brun returns the percentage that the keeper of a cache goes by.
func brun(t *testing.T, cacheDir string) uint64 {
	t.Helper()
	state, err := devctl.ParseState(ctl(t, cacheDir))
	tk.Check(t, err)
	return state.BRun / (statfs(t, cacheDir).Blocks / 100)
}

func TestDaemonOutranksAMountAndHandsBack(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	m := tk.NewMount(t, s.Dir, "--max-size", "4M")
	config := writeConfig(t, "dir "+m.CacheDir+"\nsecctx system_u:system_r:cachefiles_kernel_t:s0\nbrun 9%\nmax_size 16M\ntag ssd\n")
	daemon := startDaemon(t, config, nil)
	tk.Contains(t, daemon.Output(), "warn: ignoring secctx", "tag=ssd")
	tk.Contains(t, tk.MustCLI(t, "status", "--cache-dir", m.CacheDir, "--json"), `"tag": "ssd"`)
	tk.Equal(t, "brun", brun(t, m.CacheDir), 9)
	refuses(t, 1, []string{"-n", "-s", "--backend=user", "-f", os.DevNull, "--cache-dir", m.CacheDir}, "another daemon")

	for i := range 24 {
		m.Reads(fmt.Sprint(i), s.put(fmt.Sprint(i), 2<<20))
	}
	tk.Eventually(t, "use is between the two caps", func() bool {
		used := tk.Allocated(t, m.CacheDir)
		return used > 8<<20 && used <= 16<<20
	})
	isAsleep(t, daemon)
	daemon.Stop()
	tk.Eventually(t, "the mount keeps its own cap", func() bool { return tk.Allocated(t, m.CacheDir) <= 4<<20 })
	tk.Equal(t, "brun", brun(t, m.CacheDir), 7)
	tk.Contains(t, tk.MustCLI(t, "status", "--cache-dir", m.CacheDir, "--json"), `"tag": "CacheFiles"`)
}

func TestNoCull(t *testing.T) {
	s, dir := newServer(t, spyfs.Options{}), tk.CacheDir(t)
	startDaemon(t, writeConfig(t, "dir "+dir+"\nmax_size 8M"), nil, "-N")
	m := (&tk.Mount{T: t, Source: s.Dir, CacheDir: dir}).Start()
	first := s.put("0", 1<<20)
	m.Reads("0", first)
	for i := 1; i < 16; i++ {
		m.Reads(fmt.Sprint(i), s.put(fmt.Sprint(i), 1<<20))
	}
	m.Restart()
	s.fetches(0, func() { m.Reads("0", first) })
	tk.Equal(t, "within the cap", tk.Allocated(t, dir) <= 8<<20, true)
}

func TestSystemdMessagesAndReload(t *testing.T) {
	socket, dir := tk.Scratch(t)+"/notify", tk.CacheDir(t)
	conn, err := net.ListenPacket("unixgram", socket)
	tk.Check(t, err)
	defer conn.Close()
	expect := func(parts ...string) {
		t.Helper()
		tk.Check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
		for buf := make([]byte, 4096); ; {
			n, _, err := conn.ReadFrom(buf)
			tk.Check(t, err)
			if message := string(buf[:n]); parts[0] == "WATCHDOG=1" || !strings.HasPrefix(message, "WATCHDOG=1") {
				tk.Contains(t, message, parts...)
				return
			}
		}
	}
	config := writeConfig(t, "dir "+dir+"\nbrun 10%\n")
	daemon := startDaemon(t, config, []string{"NOTIFY_SOCKET=" + socket, "WATCHDOG_USEC=400000"})
	expect("READY=1", "STATUS=", dir)
	expect("WATCHDOG=1")

	for _, c := range []struct {
		text, logged string
		brun         uint64
	}{
		{"brun 12%", "reloaded", 12},
		{"brun 3%", config + ":2: ", 12},
	} {
		tk.WriteFile(t, config, []byte("dir "+dir+"\n"+c.text))
		daemon.Signal(unix.SIGHUP)
		expect("RELOADING=1", "MONOTONIC_USEC=")
		expect("READY=1")
		daemon.Await(c.logged)
		tk.Equal(t, "brun", brun(t, dir), c.brun)
	}
	daemon.Stop()
	expect("STOPPING=1")
}

func TestUnitFile(t *testing.T) {
	unit := tk.Scratch(t) + "/cachefilesd-go.service"
	text := strings.NewReplacer("/usr/bin/cachefilesd-go", tk.StaticBinary(t), "Documentation=", "#").
		Replace(string(tk.ReadFile(t, "../packaging/cachefilesd-go.service")))
	tk.WriteFile(t, unit, []byte(text))
	tk.Equal(t, "complaints", tk.Run(t, "systemd-analyze", "verify", "--recursive-errors=no", unit), "")
	tk.Run(t, "systemd-analyze", "security", "--offline=true", "--threshold=40", unit)
}

func TestDaemonInTheBackground(t *testing.T) {
	dir, pidFile := tk.CacheDir(t), t.TempDir()+"/pid"
	args := []string{"-d", "-d", "--backend=user", "-p", pidFile, "-f", writeConfig(t, "dir "+dir)}
	tk.MustCLI(t, args...)
	pid, err := strconv.Atoi(strings.TrimSpace(string(tk.ReadFile(t, pidFile))))
	tk.Check(t, err)
	stopped := func() bool { _, err := os.Stat(pidFile); return err != nil }
	defer func() {
		tk.Check(t, unix.Kill(pid, unix.SIGTERM))
		tk.Eventually(t, "the PID file is gone", stopped)
	}()
	tk.Contains(t, ctl(t, dir), "cull=0")
	refuses(t, 1, args, "another daemon")
}

func TestDaemonLogsToSyslog(t *testing.T) {
	tk.NeedRoot(t)
	dev := tk.Scratch(t)
	conn, err := net.ListenPacket("unixgram", dev+"/log")
	tk.Check(t, err)
	defer conn.Close()
	tk.Start(t, exec.Command(tk.Need(t, "unshare"), "-m", "sh", "-c", `mount --bind "$0" /dev && exec "$@"`, dev,
		tk.StaticBinary(t), "-n", "-f", writeConfig(t, "dir "+tk.CacheDir(t))))
	tk.Check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	buf := make([]byte, 4096)
	n, _, err := conn.ReadFrom(buf)
	tk.Check(t, err)
	tk.Contains(t, string(buf[:n]), "<30>", "cachefilesd-go[", "keeping the cache", "backend=user")
}

func TestDaemonRefusals(t *testing.T) {
	config := writeConfig(t, "dir /x\nbrun ten\n")
	refuses(t, 2, []string{"-f", config}, config+":2:", "no percentage")
	refuses(t, 2, []string{"-f", "/no/such.conf"}, "/no/such.conf", "no such file")
	refuses(t, 1, []string{"ctl", "--cache-dir", t.TempDir()}, "no process keeps", "start the daemon")
	refuses(t, 2, []string{"ctl", "brun", "ten"}, "percentage", "EINVAL")
	tk.Contains(t, tk.MustCLI(t, "-v"), "commit")
}

func TestSocketIsClosedToOtherUsers(t *testing.T) {
	m := tk.NewMount(t, tk.Scratch(t))
	for _, path := range []string{m.CacheDir, m.CacheDir + "/cachefilesd-go.sock"} {
		tk.Check(t, os.Chmod(path, 0o777)) // so that only the check of the peer is left
	}
	tk.Contains(t, asNobody(t, tk.Scratch(t), "! "+tk.Binary(t)+" ctl --cache-dir "+m.CacheDir+" brun 50%"), "hung up")
	tk.Equal(t, "brun", brun(t, m.CacheDir), 7)
}
