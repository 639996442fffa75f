package e2e

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

func keeperIs(t *testing.T, cacheDir string, p *tk.Process) {
	t.Helper()
	tk.Eventually(t, fmt.Sprint("the keeper is PID ", p.PID()), func() bool {
		top, err := cachedir.OpenExisting(cacheDir)
		tk.Check(t, err)
		defer top.Close()
		conn, err := control.Dial(top, layout.KeeperSocket)
		if err != nil {
			return false
		}
		defer conn.Close()
		return conn.PID() == p.PID()
	})
}

func TestAStoppedKeeperIsReplacedByAMount(t *testing.T) {
	t.Parallel()
	s, cacheDir := newServer(t, spyfs.Options{}), tk.CacheDir(t)
	daemon := startDaemon(t, writeConfig(t, "dir "+cacheDir+"\nmax_size 8M\n"), nil)
	m := (&tk.Mount{T: t, Source: s.Dir, CacheDir: cacheDir}).Start()
	daemon.Signal(unix.SIGSTOP)
	defer daemon.Signal(unix.SIGCONT)
	keeperIs(t, cacheDir, m.Process)
	tk.Contains(t, m.Output(), "keeper does not answer", fmt.Sprint("pid=", daemon.PID()))
	tk.Contains(t, ctl(t, cacheDir), "cull=")
	for i := range 12 {
		m.Reads(fmt.Sprint(i), s.put(fmt.Sprint(i), 1<<20))
	}
	s.put("last", 1<<20)
	tk.MustCLI(t, "warm", m.Path("last")) // for which something has to be culled

	daemon.Signal(unix.SIGCONT)
	keeperIs(t, cacheDir, daemon)
}

func TestAStoppedKeeperBlocksNeitherCtlNorTheDaemon(t *testing.T) {
	t.Parallel()
	config := writeConfig(t, "")
	m := tk.NewMount(t, tk.Scratch(t))
	m.Signal(unix.SIGSTOP)
	defer m.Signal(unix.SIGCONT)
	refuses(t, 1, []string{"ctl", "--cache-dir", m.CacheDir}, fmt.Sprint("PID ", m.PID()), "may be stopped")
	first := startDaemon(t, config, nil, "--cache-dir", m.CacheDir)
	first.Signal(unix.SIGSTOP)
	defer first.Signal(unix.SIGCONT)
	second := startDaemon(t, config, nil, "--cache-dir", m.CacheDir)
	first.Signal(unix.SIGCONT)
	m.Signal(unix.SIGCONT)
	first.Stop()
	keeperIs(t, m.CacheDir, second)
	second.Stop()
	keeperIs(t, m.CacheDir, m.Process)
}

func TestRootKeepsAUsersCacheButDoesNotCacheInIt(t *testing.T) {
	home, src, bin := tk.Scratch(t), tk.Scratch(t), tk.Binary(t)
	tk.NeedRoot(t)
	cacheDir := home + "/c"
	put(t, src+"/a", 1000)
	put(t, src+"/b", 1000)
	tk.Check(t, errors.Join(os.Mkdir(cacheDir, 0o700), os.Chown(cacheDir, 65534, 65534), os.Mkdir(home+"/mnt", 0o700), os.Chown(home+"/mnt", 65534, 65534)))
	refuses(t, 1, []string{"mount", src, home + "/mnt", "--cache-dir", cacheDir}, "belongs to user 65534", "run as its owner")
	daemon := startDaemon(t, writeConfig(t, ""), nil, "--cache-dir", cacheDir)
	asNobody(t, home, fmt.Sprintf(`%[1]s mount %[2]s mnt --cache-dir c --volume v &
		until [ -e mnt/a ]; do sleep .05; done
		%[1]s pin mnt/a mnt/b; %[1]s ctl --cache-dir c; fusermount3 -u mnt; wait`, bin, src))
	tk.MustCLI(t, "unpin", "--cache-dir", cacheDir, "--volume", "v", "/a")
	tk.MustCLI(t, "verify", "--cache-dir", cacheDir)
	tk.Equal(t, "what is not the user's", tk.Run(t, "find", cacheDir, "!", "-uid", "65534"), "")
	daemon.Stop()
	tk.Equal(t, "pins", tk.MustCLI(t, "pin", "--list", "--cache-dir", cacheDir), "v\t/b\n")

	tk.Check(t, os.Chown(cacheDir+"/cache/Iv", 0, 0))
	tk.Contains(t, asNobody(t, tk.Scratch(t), fmt.Sprintf("mkdir mnt; ! %s mount %s mnt --cache-dir %s --volume v", bin, src, cacheDir)), "Iv belongs to user 0")
}
