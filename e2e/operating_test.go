package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

func TestWarmResumesAfterAnInterrupt(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	data := s.put("f", 40<<20)
	m := tk.NewMount(t, s.Dir)
	gate := make(chan struct{})
	s.SetHook(func(op spyfs.Op, _ string) syscall.Errno {
		if op == spyfs.Read && s.BytesRead() >= 20<<20 {
			<-gate
		}
		return 0
	})
	s.fetches(len(data), func() {
		// On a terminal, it draws a bar.
		first := tk.Start(t, exec.Command(tk.Need(t, "script"), "-qec", "stty cols 120 rows 9; exec "+tk.Binary(t)+" warm "+m.Path("f"), os.DevNull))
		first.Await(" left")
		tk.Contains(t, first.Output(), "warming [", "MiB/s")
		tk.Run(t, "pkill", "-INT", "-P", fmt.Sprint(first.PID()))
		tk.Equal(t, "exit status", first.Wait(), 1)
		close(gate)
		tk.Equal(t, "it starts over", strings.Contains(tk.MustCLI(t, "warm", m.Path("f")), " 0 B cached"), false)
		m.Reads("f", data)
	})
}

func scrape(t *testing.T, addr string) string {
	t.Helper()
	resp, err := (&http.Client{Transport: new(http.Transport), Timeout: time.Minute}).Get("http://" + addr + "/metrics")
	tk.Check(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	tk.Check(t, err)
	problems, err := promlint.New(strings.NewReader(string(text))).Lint()
	tk.Check(t, err)
	for _, p := range problems {
		if strings.HasPrefix(p.Metric, "cachefilesd_") {
			t.Error(p)
		}
	}
	return string(text)
}

func TestMetrics(t *testing.T) {
	src, addr := tk.Scratch(t), tk.FreeAddr(t)
	m := tk.NewMount(t, src, "--metrics-addr", addr, "--max-size=8M")
	m.Reads("f", put(t, src+"/f", 1000))
	tk.Contains(t, scrape(t, addr), "\ncachefilesd_fetched_bytes_total 1000\n", "\ncachefilesd_misses_total{reason=\"absent\"} 1\n",
		"\ncachefilesd_keeper 1\n", "\ncachefilesd_cache_up 1\n", "\ncachefilesd_cache_max_size_bytes 8.388608e+06\n",
		"cachefilesd_hit_bytes_total", "cachefilesd_stored_bytes_total", "cachefilesd_dropped_bytes_total", "cachefilesd_opens_total",
		"cachefilesd_passthrough_opens_total", "cachefilesd_passthrough ", "cachefilesd_cache_used_bytes")
	refuses(t, 1, []string{"mount", src, t.TempDir(), "--cache-dir", m.CacheDir, "--metrics-addr", addr}, "address already in use")

	addr = tk.FreeAddr(t)
	startDaemon(t, writeConfig(t, "dir "+m.CacheDir+"\nmetrics_addr "+addr), nil)
	tk.Contains(t, scrape(t, addr), "\ncachefilesd_keeper 1\n", "\ncachefilesd_culled_objects_total 0\n", "cachefilesd_culled_bytes_total")
	tk.Contains(t, tk.MustCLI(t, "status", "--cache-dir", m.CacheDir), "the daemon, PID")
}

func TestMissingFUSE(t *testing.T) {
	tk.NeedRoot(t)
	dir := tk.ScratchWithXattrs(t)
	mount := "! " + tk.StaticBinary(t) + " mount /usr/include mnt --cache-dir cache"
	tk.Contains(t, tk.Shell(t, dir, "unshare -m sh -c 'mount -t tmpfs none /dev; "+mount+"; rm -r mnt cache'"), "/dev/fuse is missing", "modprobe")
	tk.Check(t, unix.Chmod(dir, 0o755))
	tk.Contains(t, tk.Shell(t, dir, `chown 65534 .; mknod -m 666 fuse c 10 229; unshare -m sh -c 'mount --bind fuse /dev/fuse
		mount --bind /dev/null $(command -v fusermount3); setpriv --reuid=65534 sh -c "`+mount+`"'`), "fusermount3 is missing", "fuse3")
}

// journey mounts, warms and reports, from outside the checkout.
const journey = `mkdir -p src; head -c 2M /dev/urandom >src/f
	cachefilesd-go mount --daemon src mnt --cache-dir cache; trap 'fusermount3 -uz mnt' EXIT
	cachefilesd-go warm mnt; cmp src/f mnt/f
	cachefilesd-go status mnt | grep '100%'; cachefilesd-go status --cache-dir cache | grep -F 'from source  2.0 MiB'`

// TestInstall installs in a mount namespace whose /usr, /etc and /var are overlays.
func TestInstall(t *testing.T) {
	tk.Slow(t)
	tk.NeedRoot(t)
	tk.Need(t, "cachefilesd") // the package must go in beside it
	dir := tk.ScratchWithXattrs(t)
	tk.WriteFile(t, dir+"/journey", []byte(journey))
	commit := strings.TrimSpace(tk.Run(t, "git", "rev-parse", "HEAD"))
	tk.Shell(t, "..", "make package ARCHES=$(go env GOARCH) DIST="+dir+"/dist; git clone -q file://$PWD "+dir+"/clone")
	tk.Shell(t, dir, "cd clone; GOBIN="+dir+"/gobin CGO_ENABLED=0 go install -buildvcs=true -trimpath ./cmd/cachefilesd-go; cd ..; rm -rf clone; ls dist/*.rpm dist/*.tar.gz")
	tk.WriteFile(t, dir+"/script", []byte(`set -x
		for top in usr etc var; do
			mkdir -p upper/$top work/$top; mount -t overlay none /$top -o lowerdir=/$top,upperdir=$PWD/upper/$top,workdir=$PWD/work/$top
		done
		mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
		travel() {
			cachefilesd-go --version | grep `+commit+`
			mkdir root$1 user$1; chown 65534 user$1
			(cd root$1; bash -eu ../journey)
			(cd user$1; setpriv --reuid=65534 --regid=65534 --clear-groups bash -eu ../journey)
		}
		(PATH=$PWD/gobin:$PATH; travel 1)
		dpkg --force-depends --no-triggers --path-include='/usr/share/*' -i dist/*.deb; travel 2
		cachefilesd-go --check -f /etc/cachefilesd-go.conf
		ls /usr/share/man/man1/cachefilesd-go-mount.1.gz /usr/share/bash-completion/completions/cachefilesd-go /lib/systemd/system/cachefilesd-go.service

		mkdir share; trap 'umount -l share || true' EXIT
		echo "$PWD/root2/src $PWD/share fuse.cachefilesd-go ro,_netdev,nofail,x-systemd.automount,x-systemd.idle-timeout=1min,max_size=1G 0 0" >/etc/fstab
		check() { cmp root2/src/f share/f; findmnt -no FSTYPE,OPTIONS share | grep 'fuse.cachefilesd-go ro,nosuid,nodev'; umount share; }
		mount -a; mount -a; check
		mount -s -n -t fuse.cachefilesd-go -o ro,hard,allow_other $PWD/root2/src share; check # as autofs calls it
		rm /sbin/mount.fuse.cachefilesd-go; mount $PWD/share; check # by way of mount.fuse
		if mount -t fuse.cachefilesd-go /no/such share; then exit 1; fi
		while cachefilesd-go status --cache-dir /var/cache/cachefilesd-go | grep 'keeper.*PID'; do sleep 0.1; done`))
	tk.Shell(t, dir, "unshare -m bash -eu script")
}

func TestEvictInALargeVolumeCostsWhatItNames(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	files := map[string]string{}
	for _, name := range []string{"d/a", "d/sub/b", "single", "deleted/c", "kept"} {
		files[name] = s.put(name, 1000)
	}
	m := tk.NewMount(t, s.Dir, "--volume", "v")
	for name, data := range files {
		m.Reads(name, data)
	}
	m.Stop()
	others := tk.Populate(t, m.CacheDir+"/cache/Iv", 10_000)
	tk.Check(t, errors.Join(os.Remove(m.CacheDir+"/cachefilesd-go.usage"), os.RemoveAll(s.root+"/deleted")))
	m.Start()
	tk.Eventually(t, "the cache is counted", func() bool {
		space, err := cachedir.Peek(m.CacheDir)
		return err == nil && space.Named.Files > 10_000
	})
	events, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	tk.Check(t, err)
	defer unix.Close(events)
	_, err = unix.InotifyAddWatch(events, filepath.Dir(others[0]), unix.IN_ACCESS)
	tk.Check(t, err)
	for path, lists := range map[string]bool{"d": false, "single": false, "deleted": true} {
		tk.MustCLI(t, "evict", m.Path(path))
		n, _ := unix.Read(events, make([]byte, 4096))
		tk.Equal(t, "the volume is listed for "+path, n > 0, lists)
	}
	tk.Equal(t, "blobs", len(tk.Blobs(t, m.CacheDir)), len(others)+1)
	s.fetches(0, func() { m.Reads("kept", files["kept"]) })
	m.Stop()
	for _, path := range others { // which are no real blobs
		tk.Check(t, os.Remove(path))
	}
}

func TestStatusNamesTheMountsThatDoNotAnswer(t *testing.T) {
	tk.Slow(t)
	well, stopped := tk.NewMount(t, tk.Scratch(t)), []*tk.Mount{tk.NewMount(t, tk.Scratch(t)), tk.NewMount(t, tk.Scratch(t))}
	for _, m := range stopped {
		m.Signal(unix.SIGSTOP)
		defer m.Signal(unix.SIGCONT)
	}
	tk.Contains(t, tk.MustCLI(t, "status", "--cache-dir", well.CacheDir),
		"mount "+well.Dir+", PID", "mount "+stopped[0].Dir+"\n  state        no answer", "mount "+stopped[1].Dir+"\n  state        no answer")
	var report struct {
		Silent []string `json:"silent_mounts"`
	}
	tk.Check(t, json.Unmarshal([]byte(tk.MustCLI(t, "status", "--json", "--cache-dir", stopped[0].CacheDir)), &report))
	tk.Equal(t, "the stopped one is listed", slices.Contains(report.Silent, stopped[0].Dir), true)
	tk.Equal(t, "the other is listed", slices.Contains(report.Silent, well.Dir), false)
}
