package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin/status"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/fakes3"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// offlineFlags leave a busy machine time to answer.
var offlineFlags = []string{"--offline", "--offline-after=3s"}

// A traveller is a source that can go away. Its mount has yet to be started.
type traveller struct {
	*tk.Mount
	store   string // has the files; publish makes them the source's
	publish func()
	setAway func(away bool)
	plain   bool // it has only files and folders, and takes no writes
}

func newTraveller(t *testing.T, store, source string, setAway func(bool), flags ...string) traveller {
	return traveller{Mount: &tk.Mount{T: t, Source: source, Flags: append(flags, offlineFlags...)}, store: store, publish: func() {}, setAway: setAway}
}

func (s *server) setAway(away bool) {
	s.SetHook(func(spyfs.Op, string) syscall.Errno { return map[bool]syscall.Errno{true: unix.EHOSTDOWN}[away] })
}

// onSpy mounts a folder whose every request can be made to fail.
func onSpy(t *testing.T, flags ...string) (*server, traveller) {
	t.Helper()
	s := newServer(t, spyfs.Options{})
	return s, newTraveller(t, s.root, s.Dir, s.setAway, flags...)
}

func sftpTraveller(t *testing.T, away func(*tk.Link, bool)) traveller {
	t.Helper()
	store, sshd := tk.Scratch(t), tk.NewSSHD(t, 0)
	return newTraveller(t, store, "server:"+store, func(set bool) { away(sshd.Link, set) }, sshd.Flag())
}

func s3Traveller(t *testing.T, s *fakes3.Server, away func(*tk.Link, bool)) traveller {
	t.Helper()
	tr := newTraveller(t, tk.Scratch(t), "s3://bucket/top", func(set bool) { away(s.Link, set) }, "--endpoint", s.URL)
	published := map[string]string{}
	tr.Command, tr.plain, tr.publish = fakes3.Command(tk.Binary(t)), true, func() {
		for name := range published {
			if !exists(tr.store + "/" + name) {
				s.Delete("top/" + name)
			}
		}
		for name := range strings.Lines(tk.Shell(t, tr.store, `find . -type f -printf '%P\n'`)) {
			name = strings.TrimSuffix(name, "\n")
			if data := tk.ReadFile(t, tr.store+"/"+name); published[name] != "="+string(data) {
				published[name] = "=" + string(data)
				s.Put("top/"+name, data)
			}
		}
	}
	return tr
}

var travellers = map[string]func(*testing.T) traveller{
	"folder": func(t *testing.T) traveller {
		_, tr := onSpy(t)
		return tr
	},
	"sftp":        func(t *testing.T) traveller { return sftpTraveller(t, (*tk.Link).SetCut) },
	"silent sftp": func(t *testing.T) traveller { return sftpTraveller(t, (*tk.Link).SetSilent) },
	"s3":          func(t *testing.T) traveller { return s3Traveller(t, fakes3.New(t, 0), (*tk.Link).SetCut) },
	"silent s3": func(t *testing.T) traveller {
		tk.Slow(t)
		return s3Traveller(t, fakes3.New(t, 0), (*tk.Link).SetSilent)
	},
	"sshfs": func(t *testing.T) traveller {
		store, dir, sshd := tk.Scratch(t), tk.Scratch(t), tk.NewSSHD(t, 0)
		sshd.MountSSHFS(t, store, dir)
		return newTraveller(t, store, dir, sshd.SetCut)
	},
	"unmounted sshfs": func(t *testing.T) traveller {
		store := tk.Scratch(t)
		sshfs := tk.NewSSHFS(t, store, "-o", "dir_cache=no,attr_timeout=0,entry_timeout=0")
		return newTraveller(t, store, sshfs.Dir, func(away bool) { map[bool]func(){true: sshfs.Unmount, false: sshfs.Mount}[away]() })
	},
}

func statusOf(m *tk.Mount, paths ...string) (report status.Report) {
	m.T.Helper()
	tk.Check(m.T, json.Unmarshal([]byte(tk.Run(m.T, tk.Binary(m.T), append([]string{"status", "--json", "--cache-dir", m.CacheDir}, paths...)...)), &report))
	return report
}

func stateOf(m *tk.Mount) string { return statusOf(m).Mounts[0].SourceState.State }

func awaitState(m *tk.Mount, state string) {
	m.T.Helper()
	tk.Eventually(m.T, "the mount is "+state, func() bool { time.Sleep(100 * time.Millisecond); return stateOf(m) == state })
}

func missingOffline(m *tk.Mount, name string) string {
	m.T.Helper()
	total := statusOf(m, m.Path(name)).Paths[0]
	tk.Equal(m.T, "available", *total.AvailableOffline, total.MissingOffline == "")
	return strings.TrimPrefix(total.MissingOffline, m.Dir+"/")
}

func isNotStored(t *testing.T, path string) {
	t.Helper()
	_, err := os.ReadFile(path)
	tk.Is(t, err, unix.EHOSTDOWN)
}

func (tr traveller) shows(tree string) {
	tr.T.Helper()
	tk.Run(tr.T, "diff", "-r", "--no-dereference", tr.store+"/"+tree, tr.Path(tree))
}

// plant fills the store, and has it all be older than the last time.
func (tr traveller) plant(age int, script string) {
	tk.Shell(tr.T, tr.store, fmt.Sprintf("%s; find . -mmin -1 -exec touch -h -d '%d minutes ago' {} +", script, age))
	tr.publish()
	settled()
}

func (tr traveller) plantProject() {
	script := `mkdir -p home/project/{src/deep,docs} home/other; cd home; echo no >other/f; echo beside >beside; cd project
		seq 400000 >big; : >empty; echo gone >docs/old; for i in {1..30}; do echo $i >src/$i.go; done; echo deep >'src/deep/é $'`
	if !tr.plain {
		script += "; mkdir bare; ln -s src/1.go link; ln -s nowhere dangling; ln big src/big"
	}
	tr.plant(90, script+"; cd ../..")
}

// travel pins a tree, and reads it in an outage, both before and after a restart.
func travel(t *testing.T, tr traveller) {
	const project = "home/project"
	tr.plantProject()
	m := tr.Start()
	tk.Equal(t, "missing", strings.HasPrefix(missingOffline(m, project), project), true)
	tk.MustCLI(t, "pin", m.Path(project))
	tk.Equal(t, "missing", missingOffline(m, project), "")
	numbers := tk.Shell(t, m.Path(project), "stat -c '%n %i %s %Y %a' src/*.go")
	tr.setAway(true)
	for _, restart := range []bool{false, true} {
		if restart {
			m.Restart()
		}
		tr.shows(project)
		tk.Equal(t, "state", stateOf(m), "offline")
		tk.Equal(t, "files", tk.Shell(t, m.Path(project), "stat -c '%n %i %s %Y %a' src/*.go"), numbers)
		tk.Equal(t, "missing", missingOffline(m, project)+", "+missingOffline(m, "home"), ", home/beside")
		m.Lists("home", "beside", "other", "project")
		tk.Shell(t, m.Dir, "ls -l . home >/dev/null; ls -lR home/project >/dev/null")
		isMissing(t, m.Path(project+"/none"))
		isNotStored(t, m.Path("home/beside"))
		isNotStored(t, m.Path("home/other/f"))
		isNotStored(t, m.Path("home/other/none"))
		_, err := os.ReadDir(m.Path("home/other"))
		tk.Is(t, err, unix.EHOSTDOWN)
		big := m.Path(project + "/big")
		for _, err := range []error{os.WriteFile(big, nil, 0o644), os.Truncate(big, 1), os.Remove(big), os.Chmod(big, 0o600), os.Rename(big, big+"2"), os.Mkdir(big+"2", 0o755)} {
			tk.Is(t, err, unix.EROFS)
		}
		tr.shows(project)
	}
	tr.plant(60, "cd home/project; seq 2 400001 >next; mv next big; rm docs/old; echo new >docs/new; echo 9 >src/1.go; cd ../..")
	tr.setAway(false)
	awaitState(m, "online")
	tr.shows("home")
	tk.Equal(t, "lines about the state in "+m.Output(), [2]int{strings.Count(m.Output(), "offline"), strings.Count(m.Output(), "online")}, [2]int{1, 1})
	m.Stop()
	tk.Contains(t, tk.MustCLI(t, "verify", "--cache-dir", m.CacheDir), "0 bad")
}

func TestAPinnedTreeIsReadOffline(t *testing.T) {
	for name, newTraveller := range travellers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			travel(t, newTraveller(t))
		})
	}
}

func TestWhatWasStoredIsNotTrustedAfterTheOutage(t *testing.T) {
	for _, flags := range []string{"--cache=auto", "--cache=none", "--cache=always", "--cache=always --read-only", "--meta-cache", "--cto=false --negative-timeout=1h"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			_, tr := onSpy(t, strings.Fields(flags)...)
			tr.plant(90, "mkdir d; echo 1 >d/f; echo 1 >d/gone; ln -s 1 d/link")
			m := tr.Start()
			tk.MustCLI(t, "warm", m.Dir)
			tr.plant(80, "touch d/unseen")
			m.Restart()
			tk.Shell(t, m.Dir, "stat d") // whose times are now newer than its stored listing
			tr.setAway(true)
			m.Restart()
			m.Lists("d", "f", "gone", "link")
			tk.Equal(t, "offline", tk.Shell(t, m.Dir, "cat d/f d/gone; readlink d/link; ! stat d/unseen 2>/dev/null"), "1\n1\n1\n")
			tr.plant(70, "echo 2 >d/f; : >d/gone")
			tr.setAway(false)
			awaitState(m, "online")
			tk.Eventually(t, "the changes show", func() bool { return exec.Command("diff", "-r", "--no-dereference", tr.store, m.Dir).Run() == nil })
		})
	}
}

func TestOfflineShowsOurOwnChanges(t *testing.T) {
	t.Parallel()
	s, tr := onSpy(t)
	tr.plantProject()
	m := tr.Start()
	tk.MustCLI(t, "pin", m.Path("home/project"))
	tk.Shell(t, m.Path("home/project"), `mkdir -p new/deeper; echo made >new/deeper/f; ln -s f new/deeper/link; echo more >>src/2.go; chmod 600 src/3.go
		echo next >src/next; mv src/next src/4.go; rm src/5.go big; rm -r docs; mv src code; mkdir src; echo other >src/other.go; mv new code/deep/`)
	tk.Eventually(t, "all is available", func() bool { return missingOffline(m, "home/project") == "" })
	m.Stop()
	tr.setAway(true)
	m.Start()
	s.fetches(0, func() { tr.shows("home/project") })
	tk.Equal(t, "mode", tk.Shell(t, m.Dir, "stat -c %a home/project/code/3.go"), "600\n")
	isMissing(t, m.Path("home/project/docs/old"))
}

func TestOfflineHasWhatWasMerelyUsed(t *testing.T) {
	t.Parallel()
	s, tr := onSpy(t)
	data, changed := s.put("d/f", 1000), s.put("d/changed", 10)
	large := s.put("d/large", 20*mib)
	s.put("d/unseen", 1)
	s.put("anew/old", 1)
	settled()
	m := tr.Start()
	m.Reads("d/f", data)
	m.Reads("d/changed", changed)
	m.Lists("anew", "old")
	tk.Equal(t, "the start", readAt(t, tk.Open(t, m.Path("d/large"), os.O_RDONLY), 0, 100), large[:100])
	m.Restart()
	tk.Shell(t, s.root, "echo more >>d/changed; rm -r anew")
	isMissing(t, m.Path("anew"))
	s.put("anew/new", 1)
	tk.Shell(t, m.Dir, "stat d/changed anew")
	tr.setAway(true)
	m.Restart()
	m.Reads("d/f", data)
	for _, name := range []string{"d/changed", "d/large", "d/unseen", "d/none", "anew/old"} {
		isNotStored(t, m.Path(name))
	}
	tk.Equal(t, "the start", readAt(t, tk.Open(t, m.Path("d/large"), os.O_RDONLY), 0, 100), large[:100])
	for _, name := range []string{"d", "anew"} {
		_, err := os.ReadDir(m.Path(name))
		tk.Is(t, err, unix.EHOSTDOWN)
	}
}

func TestAFolderThatWasReplacedWhileHeldStoresNothing(t *testing.T) {
	t.Parallel()
	store := tk.Scratch(t)
	tr := newTraveller(t, store+"/top", store+"/top", nil)
	tk.Shell(t, store, "mkdir -p top/{d,next}; echo 1 >top/d/old; echo 2 >top/next/new")
	settled()
	m := tr.Start()
	held := tk.Open(t, m.Path("d"), os.O_RDONLY)
	tk.Shell(t, store, "mv top/d away; mv top/next top/d")
	tk.MustCLI(t, "pin", m.Dir)
	var st unix.Stat_t
	tk.Check(t, unix.Fstatat(int(held.Fd()), "old", &st, 0))
	tk.Is(t, unix.Fstatat(int(held.Fd()), "new", &st, 0), unix.ENOENT)
	tk.Shell(t, store, "mv top gone")
	m.Restart()
	m.Lists("d", "new")
	m.Reads("d/new", "2\n")
}

func TestAnOutageDiscardsNoDataThatIsNewerThanItsListing(t *testing.T) {
	t.Parallel()
	s, tr := onSpy(t, "--cache=always")
	s.put("f", 10)
	settled()
	tk.MustCLI(t, "pin", tr.Start().Dir)
	tr.Stop()
	data := s.put("f", 20)
	settled()
	plain := (&tk.Mount{T: t, Source: s.Dir, CacheDir: tr.CacheDir}).Start()
	plain.Reads("f", data)
	plain.Stop()
	s.setAway(true)
	isNotStored(t, tr.Start().Path("f"))
	tr.Stop()
	s.setAway(false)
	s.fetches(0, func() { plain.Start().Reads("f", data) })
}

func TestOpenFilesLastThroughAnOutage(t *testing.T) {
	for _, name := range []string{"folder", "sftp", "sshfs"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tr := travellers[name](t)
			data, partial := put(t, tr.store+"/whole", mib), put(t, tr.store+"/partial", 20*mib)
			put(t, tr.store+"/written", 10)
			settled()
			m := tr.Start()
			tk.MustCLI(t, "warm", m.Path("whole"), m.Path("written"))
			before, part, writer := tk.Open(t, m.Path("whole"), os.O_RDONLY), tk.Open(t, m.Path("partial"), os.O_RDONLY), tk.Open(t, m.Path("written"), os.O_WRONLY)
			readAt(t, part, 0, 10)
			tk.Eventually(t, "its start is stored", func() bool { return statusOf(m, m.Path("partial")).Paths[0].CachedBytes > 0 })
			tr.setAway(true)
			_, err := part.ReadAt(make([]byte, 10), 10*mib)
			tk.Is(t, err, unix.EHOSTDOWN)
			_, err = writer.WriteAt([]byte("lost"), 0)
			tk.Is(t, err, unix.EROFS)
			tk.Check(t, writer.Close())
			during, partDuring := tk.Open(t, m.Path("whole"), os.O_RDONLY), tk.Open(t, m.Path("partial"), os.O_RDONLY)
			tk.Check(t, unix.Flock(int(during.Fd()), unix.LOCK_EX))
			tk.Is(t, unix.Flock(int(before.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN)
			for _, f := range []*os.File{before, during} {
				tk.Equal(t, "the end", readAt(t, f, mib-10, 10), data[mib-10:])
			}
			m.Reads("written", string(tk.ReadFile(t, tr.store+"/written")))
			tr.setAway(false)
			awaitState(m, "online")
			tk.Equal(t, "a miss", readAt(t, partDuring, 15*mib, 10), partial[15*mib:][:10])
			tk.Equal(t, "a miss", readAt(t, part, 10*mib, 10), partial[10*mib:][:10])
			m.Reads("whole", data)
			tk.Equal(t, "bytes that are still cached", statusOf(m, m.Path("whole")).Paths[0].CachedBytes, mib)
		})
	}
}

func TestOnlySilenceOfTheWholeSourceIsAnOutage(t *testing.T) {
	t.Parallel()
	s, tr := onSpy(t)
	slow, data := s.put("slow", 10), s.put("f", 10)
	s.put("broken", 10)
	settled()
	m := tr.Start()
	m.Reads("f", data)
	s.SetHook(func(op spyfs.Op, name string) syscall.Errno {
		if op == spyfs.Read && name == "slow" {
			time.Sleep(4 * time.Second)
		}
		return map[bool]syscall.Errno{true: unix.EIO}[name == "broken"]
	})
	m.Reads("slow", slow)
	_, err := os.ReadFile(m.Path("broken"))
	tk.Is(t, err, unix.EIO)
	tk.Equal(t, "outages", statusOf(m).Mounts[0].SourceState.Outages, 0)

	release := hang(t, s.FS, func(spyfs.Op, string) bool { return true })
	for range 20 { // were each to wait, that would take a minute
		m.Reads("f", data)
	}
	tk.Contains(t, tk.MustCLI(t, "status", "--cache-dir", m.CacheDir), "offline for", "no answer for 3s")
	release()
	awaitState(m, "online")
	tk.Equal(t, "outages", statusOf(m).Mounts[0].SourceState.Outages, 1)
}

func TestAPinKeepsTheListingsAtAndAboveIt(t *testing.T) {
	t.Parallel()
	addr := tk.FreeAddr(t)
	s, tr := onSpy(t, "--max-size=12M", "--cull-policy=lru", "--metrics-addr", addr)
	tr.plant(90, "mkdir -p a/b/kept/d a/loose; echo 1 >a/b/kept/d/f; echo 2 >a/loose/f")
	m := tr.Start()
	tk.MustCLI(t, "pin", m.Path("a/b/kept"))
	tk.MustCLI(t, "warm", m.Path("a/loose"))
	m.Stop()
	other := &tk.Mount{T: t, Source: tk.Scratch(t), CacheDir: m.CacheDir, Flags: []string{"--max-size=12M", "--cull-policy=lru"}}
	other.Start()
	for i := 0; i < 20 || hasKey(t, m, "a/loose/\x00"); i++ {
		other.Reads(fmt.Sprint(i), put(t, fmt.Sprint(other.Source, "/", i), mib))
		tk.Equal(t, "too many files", i > 2000, false)
	}
	other.Stop()
	s.setAway(true)
	m.Start()
	tr.shows("a/b")
	isNotStored(t, m.Path("a/loose/f"))
	tk.Contains(t, scrape(t, addr), "\ncachefilesd_offline 1\n", "\ncachefilesd_outages_total 1\n")

	tk.MustCLI(t, "evict", m.Path("a/b/kept/d"))
	isNotStored(t, m.Path("a/b/kept/d/f"))
}

func TestADamagedListingIsNotStored(t *testing.T) {
	t.Parallel()
	s, tr := onSpy(t)
	tr.plant(90, "mkdir d e; touch d/damaged-name e/f")
	m := tr.Start()
	tk.MustCLI(t, "pin", m.Dir)
	m.Stop()
	blob := strings.TrimSpace(tk.Shell(t, m.CacheDir, "grep -rl damaged-name $PWD/cache"))
	rot(t, blob, 20)
	s.setAway(true)
	m.Start()
	_, err := os.ReadDir(m.Path("d"))
	tk.Is(t, err, unix.EHOSTDOWN)
	m.Lists("e", "f")
	tk.Equal(t, "missing", missingOffline(m, "."), "d")
	out, exit := tk.CLI(t, "verify", "--cache-dir", m.CacheDir)
	tk.Contains(t, out, "do not match their hash")
	tk.Equal(t, "exit status", exit, 1)
}

func TestOfflineFlags(t *testing.T) {
	src, dir := tk.Scratch(t), tk.Scratch(t)
	mount := func(source string, flags ...string) []string {
		return append([]string{"mount", source, dir + "/m", "--cache-dir", dir + "/cache"}, flags...)
	}
	refuses(t, 2, mount(src, "--offline-after=1s"), "needs --offline")
	refuses(t, 2, mount(src, "-o", "offline,offline_after=0"), "100ms or more")
	refuses(t, 1, mount(src+"/typo", "--offline"), "no such file")

	s := newServer(t, spyfs.Options{})
	m := tk.NewMount(t, s.Dir)
	m.Reads("f", s.put("f", 1))
	tk.MustCLI(t, "pin", m.Dir)
	report := statusOf(m, m.Dir)
	tk.Equal(t, "without --offline", report.Mounts[0].SourceState == nil && report.Paths[0].AvailableOffline == nil, true)
	m.Restart()
	tk.Equal(t, "blobs", len(tk.Blobs(t, m.CacheDir)), 1)
	s.setAway(true)
	_, err := os.ReadFile(m.Path("f"))
	tk.Equal(t, "an open fails", errors.Is(err, unix.EHOSTDOWN), true)
}
