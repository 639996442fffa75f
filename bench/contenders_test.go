//go:build bench

package bench

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/fakes3"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// A mode is how fresh both caches are told to be.
type mode struct {
	name         string
	ours, rclone []string
}

func rcloneTrust(period string) []string {
	return []string{"--dir-cache-time", period, "--attr-timeout", period}
}

var (
	// rclone has no close-to-open. It is let trust for a second, except in strict.
	byDefault = mode{"default", nil, rcloneTrust("1s")}
	strict    = mode{"default, rclone 0 s", nil, rcloneTrust("0s")}
	oneSecond = mode{"`--cto=false`", []string{"--cto=false"}, rcloneTrust("1s")}
	always    = mode{"`always`", []string{"--cache=always"}, rcloneTrust("24h")}
	frozen    = mode{"`always --read-only`", []string{"--cache=always", "--read-only"}, append(rcloneTrust("24h"), "--read-only")}
)

// A source is a server, and how each contender reaches it.
type source struct {
	store        string   // a local copy
	bare         string   // a mount of it with no cache, if there is one
	ours, rclone []string // the source's name, then flags
	endpoint     string   // of S3
	requests     func() int64
	bytes        func() int64
}

const slowDelay = 2 * time.Millisecond

func slowMount(t *testing.T, store string) source {
	t.Helper()
	return spyMount(t, store, spyfs.Options{Delay: slowDelay})
}

func spyMount(t *testing.T, store string, opts spyfs.Options) source {
	t.Helper()
	opts.Timeout = time.Second
	spy := tk.NewSpy(t, store, opts)
	return source{
		store: store, bare: spy.Dir, ours: []string{spy.Dir}, rclone: []string{spy.Dir},
		requests: func() int64 { return spy.Count() }, bytes: spy.BytesRead,
	}
}

func serve(t *testing.T, dir string, cmd *exec.Cmd) *tk.Process {
	t.Helper()
	p := tk.Start(t, cmd)
	tk.Eventually(t, cmd.Path+" has mounted", func() bool { return p.Exited() || tk.Mounted(t, dir) })
	if p.Exited() {
		t.Fatal(p.Output())
	}
	return p
}

func sftpServer(t *testing.T, store string, delay time.Duration) source {
	t.Helper()
	sshd, dir := tk.NewSSHD(t, delay), tk.Scratch(t)+"/mnt"
	tk.Check(t, os.Mkdir(dir, 0o755))
	serve(t, dir, exec.Command(tk.Need(t, "sshfs"), "-f", "-F", sshd.Config, "-o", "dcache_timeout=1", "server:"+store, dir))
	return source{
		store: store, bare: dir, bytes: sshd.Down.Load,
		ours: []string{"server:" + store, "--ssh-command", "ssh -F " + sshd.Config},
		rclone: []string{":sftp:" + store, "--sftp-host=127.0.0.1", fmt.Sprint("--sftp-port=", sshd.Port),
			"--sftp-user=root", "--sftp-key-file", sshd.Key, "--sftp-disable-hashcheck", "--sftp-shell-type=none"},
	}
}

func sshfsMount(t *testing.T, store string) source {
	t.Helper()
	s := sftpServer(t, store, 2*time.Millisecond)
	s.ours, s.rclone = []string{s.bare}, []string{s.bare}
	return s
}

func s3Server(t *testing.T, store string, delay time.Duration) source {
	t.Helper()
	server := fakes3.New(t, delay)
	server.Put("big", tk.ReadFile(t, store+"/big"))
	for id := range remoteFolders * perFolder {
		server.Put(smallName(id), tk.ReadFile(t, store+"/"+smallName(id)))
	}
	return source{
		store: store, bytes: server.Down.Load, endpoint: server.URL,
		ours: []string{"s3://bucket", "--endpoint", server.URL},
		rclone: []string{":s3:bucket", "--s3-provider=Other", "--s3-endpoint", server.URL, "--use-server-modtime",
			"--s3-access-key-id", fakes3.KeyID, "--s3-secret-access-key", fakes3.Secret},
	}
}

// A contender gives a folder with the source's files in it, until stop.
type contender struct {
	name   string
	caches bool
	start  func(t *testing.T, s source, m mode, cache string) (dir string, stop func())
}

// peakMemory is the most that any of our mounts has had resident.
var peakMemory int64

func mountOurs(t *testing.T, s source, flags []string, cache string) *tk.Mount {
	t.Helper()
	m := &tk.Mount{T: t, Source: s.ours[0], CacheDir: cache, Flags: slices.Concat(s.ours[1:], flags), Command: fakes3.Command(tk.StaticBinary(t))}
	return m.Start()
}

func startOurs(t *testing.T, s source, m mode, cache string) (dir string, stop func()) {
	t.Helper()
	mount := mountOurs(t, s, m.ours, cache)
	return mount.Dir, func() {
		peakMemory = max(peakMemory, mount.PeakMemory())
		mount.Stop()
	}
}

func startPassthrough(t *testing.T, s source, m mode, cache string) (dir string, stop func()) {
	t.Helper()
	m.ours = append(slices.Clone(m.ours), "--passthrough")
	return startOurs(t, s, m, cache)
}

// startUnprivileged does without the two things that only root gets:
// passthrough, and a kernel read-ahead above 128 KiB.
func startUnprivileged(t *testing.T, s source, m mode, cache string) (dir string, stop func()) {
	t.Helper()
	m.ours = append(slices.Clone(m.ours), "--passthrough=false")
	dir, stop = startOurs(t, s, m, cache)
	tk.Shell(t, "/", "echo 128 >/sys/class/bdi/$(mountpoint -d "+dir+")/read_ahead_kb")
	return dir, stop
}

func startRclone(t *testing.T, s source, m mode, cache string) (dir string, stop func()) {
	t.Helper()
	dir = tk.Scratch(t) + "/mnt"
	tk.Check(t, os.Mkdir(dir, 0o755))
	args := slices.Concat(fakes3.Command(tk.Need(t, "rclone")), []string{"mount", s.rclone[0], dir, "--config=", "--cache-dir", cache,
		"--vfs-cache-mode=full", "--vfs-fast-fingerprint", "--vfs-write-back=0s"}, s.rclone[1:], m.rclone)
	return dir, serveUntil(t, dir, args)
}

func serveUntil(t *testing.T, dir string, args []string) (stop func()) {
	t.Helper()
	p := serve(t, dir, exec.Command(args[0], args[1:]...))
	return func() {
		p.Signal(unix.SIGTERM)
		p.Wait()
		tk.Unmount(t, dir)
	}
}

// startS3fs leaves it its own trust in attributes, which is 15 minutes.
func startS3fs(t *testing.T, s source, _ mode, cache string) (dir string, stop func()) {
	t.Helper()
	dir = tk.Scratch(t) + "/mnt"
	tk.Check(t, errors.Join(os.Mkdir(dir, 0o755), os.WriteFile(dir+".key", []byte(fakes3.KeyID+":"+fakes3.Secret), 0o600)))
	return dir, serveUntil(t, dir, append(fakes3.Command(tk.Need(t, "s3fs")), "bucket", dir, "-f", "-o",
		"use_path_request_style,url="+s.endpoint+",use_cache="+cache+",passwd_file="+dir+".key"))
}

// withFlags is a contender that has the same flags in each mode.
func withFlags(name string, flags ...string) contender {
	return contender{name, true, func(t *testing.T, s source, _ mode, cache string) (string, func()) {
		t.Helper()
		return startOurs(t, s, mode{ours: flags}, cache)
	}}
}

var (
	local        = contender{"Local", false, func(_ *testing.T, s source, _ mode, _ string) (string, func()) { return s.store, func() {} }}
	bare         = contender{"Source", false, func(_ *testing.T, s source, _ mode, _ string) (string, func()) { return s.bare, func() {} }}
	rclone       = contender{"rclone", true, startRclone}
	ours         = contender{"Ours", true, startOurs}
	s3fs         = contender{"s3fs", true, startS3fs}
	trusting     = withFlags("Ours, trusting", oneSecond.ours...)
	passthrough  = contender{"Ours, passthrough", true, startPassthrough}
	unprivileged = contender{"Ours, no root", true, startUnprivileged}
)
