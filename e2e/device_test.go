package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/transcript"
)

func startDevice(t *testing.T) (path string) {
	t.Helper()
	tk.NeedFUSE(t)
	dir := tk.Scratch(t) + "/dev"
	p := tk.Start(t, exec.Command(tk.Binary(t), "device", dir))
	p.Await("serving")
	t.Cleanup(func() {
		p.Stop()
		tk.Equal(t, "mounted", tk.Mounted(t, dir), false)
	})
	return dir + "/cachefiles"
}

func TestDeviceGivesTheKernelsAnswers(t *testing.T) {
	tk.Slow(t)
	path, fd := startDevice(t), -1
	home, err := os.Getwd()
	tk.Check(t, err)
	defer func() { tk.Check(t, unix.Close(fd)) }()
	compared := transcript.Play(t, transcript.Device{
		Reopen: func() {
			if fd >= 0 {
				tk.Check(t, unix.Close(fd))
			}
			fd, err = unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0)
			tk.Check(t, err)
		},
		Write: func(cwd, text string) error {
			tk.Check(t, os.Chdir(cwd))
			defer os.Chdir(home)
			_, err := unix.Write(fd, []byte(text))
			return err
		},
		Read: func(size int) (string, error) {
			buf := make([]byte, size)
			n, err := unix.Read(fd, buf)
			return string(buf[:max(n, 0)]), err
		},
		Poll: func() int {
			fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN | unix.POLLOUT}}
			_, err := unix.Poll(fds, 0)
			tk.Check(t, err)
			return int(fds[0].Revents)
		},
		OpenAgain: func() error { _, err := unix.Open(path, unix.O_RDWR, 0); return err },
		// The kernel passes no empty write on to a FUSE server.
		Skip: func(step, arg string) bool { return step == "write" && arg == `""` },
	})
	tk.Equal(t, "answers compared", compared, 111)
}

func TestDeviceActsOnlyInsideTheRoot(t *testing.T) {
	path, root, outside := startDevice(t), tk.CacheDir(t), tk.Scratch(t)
	tk.WriteFile(t, outside+"/cache/Iv/@00/Dx", nil)
	tk.WriteFile(t, root+"/cache/Iv/@00/Dx", nil)
	tk.WriteFile(t, root+"/Dx", nil)
	tk.Shell(t, outside, `exec 3<>`+path+`; echo "dir `+root+`" >&3; echo bind >&3
		for dir in cache/Iv/@00 `+root+`; do (cd $dir; ! echo cull Dx >&3 && ! echo inuse Dx >&3); done`)
	for _, file := range []string{outside + "/cache/Iv/@00/Dx", root + "/cache/Iv/@00/Dx", root + "/Dx"} {
		tk.ReadFile(t, file)
	}
}

// Both daemons reach the stand-in at /dev/cachefiles, in a mount namespace of their own.
func TestDaemonsOnTheStandIn(t *testing.T) {
	tk.Slow(t)
	for name, command := range map[string]func() []string{
		"stock": func() []string { return []string{tk.Need(t, "cachefilesd"), "-d"} },
		"ours":  func() []string { return []string{tk.Binary(t), "--backend", "kernel"} },
	} {
		t.Run(name, func(t *testing.T) {
			loop, s := tk.NewLoop(t, "ext4", 128<<20), newServer(t, spyfs.Options{})
			m := (&tk.Mount{T: t, Source: s.Dir, CacheDir: loop.Dir}).Start()
			held := s.put("held", 4<<20)
			tk.Open(t, m.Path("held"), os.O_RDONLY)
			m.Reads("held", held)
			heldBlob := m.AwaitBlobs(1)[0]

			config := writeConfig(t, "dir "+loop.Dir+"\nbrun 50%\nbcull 40%\nbstop 10%\n")
			script := `mount -t tmpfs none /dev && mknod /dev/null c 1 3 && ln -s "$0" /dev/cachefiles && exec "$@"`
			args := slices.Concat([]string{"-m", "sh", "-c", script, startDevice(t)}, command(), []string{"-n", "-s", "-f", config})
			daemon := tk.Start(t, exec.Command(tk.Need(t, "unshare"), args...))
			tk.Eventually(t, "it has bound the cache", func() bool {
				out, _ := tk.CLI(t, "ctl", "--cache-dir", loop.Dir)
				return daemon.Exited() || strings.Contains(out, fmt.Sprintf("brun=%x ", statfs(t, loop.Dir).Blocks/100*50))
			})
			for i := range 64 {
				m.Reads(fmt.Sprint(i), s.put(fmt.Sprint(i), 4<<20))
			}
			tk.Eventually(t, "it has culled", func() bool {
				st := statfs(t, loop.Dir)
				return daemon.Exited() || st.Bavail > st.Blocks*4/10 && strings.Contains(ctl(t, loop.Dir), "cull=0")
			})
			tk.Equal(t, "it has exited", daemon.Exited(), false)
			isAsleep(t, daemon)
			tk.ReadFile(t, heldBlob)
			if first, _ := filepath.Glob(loop.Dir + "/cache/*/*/D0"); len(first) > 0 || len(tk.Blobs(t, loop.Dir)) < 3 {
				t.Errorf("left: %v", tk.Blobs(t, loop.Dir))
			}
			daemon.Stop()
			newFileHits(s, m, 1<<20)
		})
	}
}
