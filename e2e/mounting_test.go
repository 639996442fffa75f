package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

func TestEachWayToEndCommits(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	m := tk.NewMount(t, s.Dir)
	tk.Equal(t, "lines printed", strings.Count(m.Output(), "\n"), 1)
	tk.Contains(t, m.Output(), s.Dir, m.Dir, m.CacheDir, "passthrough o")
	for name, end := range map[string]func(){
		"sigint": func() { m.Signal(unix.SIGINT) },
		"umount": func() { tk.Run(t, "fusermount3", "-u", m.Dir) },
		"busy": func() {
			tk.Open(t, m.Path("busy"), os.O_RDONLY)
			m.Signal(unix.SIGTERM)
		},
	} {
		data := s.put(name, 100_000)
		s.fetches(len(data), func() {
			m.Reads(name, data)
			end()
			tk.Equal(t, "exit status", m.Wait(), 0)
			tk.Equal(t, "mounted", tk.Mounted(t, m.Dir), false)
			m.Start().Reads(name, data)
		})
	}
}

func TestDeadMountpointIsRecovered(t *testing.T) {
	src := tk.Scratch(t)
	data := put(t, src+"/f", 10)
	m := tk.NewMount(t, src)
	m.Reads("f", data)
	m.Kill()
	_, err := os.ReadFile(m.Path("f"))
	tk.Is(t, err, unix.ENOTCONN)
	m.Start().Reads("f", data)
	m.Stop()
	tk.Equal(t, "mounted", tk.Mounted(t, m.Dir), false)
}

// refuses checks that a command fails with one line that has parts in it.
func refuses(t *testing.T, status int, args []string, parts ...string) {
	t.Helper()
	out, got := tk.CLI(t, args...)
	tk.Contains(t, out, parts...)
	tk.Equal(t, "lines in "+out, strings.Count(out, "\n"), 1)
	tk.Equal(t, "exit status of "+out, got, status)
}

func TestRefusals(t *testing.T) {
	src, dir := tk.Scratch(t), tk.Scratch(t)
	put(t, src+"/sub/f", 1)
	m := tk.NewMount(t, src)
	mount := func(source, mountpoint, cacheDir string) []string {
		return []string{"mount", source, mountpoint, "--cache-dir", cacheDir}
	}
	tk.Check(t, os.Symlink(dir, dir+"/self"))
	refuses(t, 1, mount(src, dir+"/second", m.CacheDir), fmt.Sprint("PID ", m.PID()), "--volume")
	refuses(t, 1, mount(src+"/sub", m.Dir, m.CacheDir), "mounted there already")
	refuses(t, 2, mount(src, dir+"/m", dir+"/self/m/cache"), "inside the mountpoint", "--cache-dir")
	refuses(t, 2, mount(src+"/sub", src, m.CacheDir), "inside the mountpoint")
	refuses(t, 2, mount(src, src+"/sub", m.CacheDir), "inside the source")
	refuses(t, 1, mount(src+"/none", dir+"/m", m.CacheDir), src+"/none", "no such file")
	refuses(t, 1, mount(src+"/sub/f", dir+"/m", m.CacheDir), "not a directory")

	second := (&tk.Mount{T: t, Source: src, CacheDir: m.CacheDir, Flags: []string{"--volume", "second"}}).Start()
	second.Lists("sub", "f")
}

// asNobody runs a script as an ordinary user, in a mount namespace whose
// /dev/fuse has the mode that distributions give it.
func asNobody(t *testing.T, dir, script string) string {
	t.Helper()
	tk.NeedRoot(t)
	tk.NeedFUSE(t)
	tk.WriteFile(t, dir+"/script", []byte(script))
	return tk.Shell(t, dir, `chown 65534 .; mknod -m 666 fuse c 10 229
		unshare -m sh -c 'mount --bind fuse /dev/fuse &&
			exec env -u XDG_CACHE_HOME HOME="$PWD" setpriv --reuid=65534 --regid=65534 --clear-groups bash -eu script'`)
}

func TestWithoutRoot(t *testing.T) {
	dir := tk.Scratch(t)
	put(t, dir+"/src/f", 5<<20)
	out := asNobody(t, dir, `
		start() { : >log; `+tk.Binary(t)+` mount src mnt >log 2>&1 & until [ -s log ]; do sleep 0.02; done; cat log; }
		trap 'kill $! 2>/dev/null || true' EXIT
		start; cmp src/f mnt/f; kill $!; wait $!
		start; cmp src/f mnt/f; kill -9 $!; wait $! || true
		start; cmp src/f mnt/f; kill $!; wait $!
		! grep " $PWD/mnt " /proc/mounts`)
	tk.Equal(t, "mounts in "+out, strings.Count(out, "cache in "+dir+"/.cache/cachefilesd-go, passthrough off (it needs root)"), 3)
	tk.Equal(t, "blobs", len(tk.Blobs(t, dir+"/.cache/cachefilesd-go")), 1)
}
