package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/fakes3"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// A team is a holder and a writer, each with its own way to one store and to one etcd.
type team struct {
	t              *testing.T
	store          string
	etcd           *tk.Etcd
	spy            *server // the holder's
	links          []*tk.Link
	holder, writer *tk.Mount
}

func memberFlags(urls string, flags ...string) []string {
	return append([]string{"--cluster=test", "--etcd", urls, "--lease=3s"}, flags...)
}

func newTeam(t *testing.T, servers int, flags ...string) *team {
	t.Helper()
	tm := &team{t: t, store: tk.Scratch(t), etcd: tk.NewEtcd(t, servers, nil)}
	tk.Shell(t, tm.store, "mkdir -p a/b/d other; for f in f g; do echo old >a/b/d/$f; done; echo other >other/f; ln -s f a/b/d/link")
	tm.spy = &server{tk.NewSpy(t, tm.store, spyfs.Options{}), t, tm.store}
	var urls string
	tm.links, urls = tm.etcd.Links()
	tm.holder = tk.NewMount(t, tm.spy.Dir, memberFlags(urls, append(flags, "--delegations")...)...)
	tm.writer = tk.NewMount(t, tm.store, memberFlags(tm.etcd.URLs())...)
	settled()
	return tm
}

// look shows all that a program can learn of a folder.
const look = `cat f g link; ls -l --full-time | tail -n +2; readlink link; test -e missing || echo missing`

func lookAt(t *testing.T, dir string) string {
	t.Helper()
	return tk.Shell(t, "/", "{ cd "+dir+" && { "+look+"; }; } 2>/dev/null || true")
}

// hold waits until the holder can look at a folder with no request.
func (tm *team) hold(folder string) {
	tm.t.Helper()
	var last atomic.Pointer[string]
	tm.spy.SetHook(func(op spyfs.Op, name string) syscall.Errno {
		last.Store(new(fmt.Sprint(op, " on ", name)))
		return 0
	})
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		last.Store(nil)
		if lookAt(tm.t, tm.holder.Path(folder)); last.Load() == nil {
			return
		} else if time.Now().After(deadline) {
			tm.t.Fatalf("a look still takes requests, such as %s", *last.Load())
		}
	}
}

func (tm *team) agree(folder string) {
	tm.t.Helper()
	tk.Equal(tm.t, "what the holder sees of "+folder, lookAt(tm.t, tm.holder.Path(folder)), lookAt(tm.t, tm.store+"/"+folder))
}

func TestADelegationSparesEveryRequest(t *testing.T) {
	t.Parallel()
	addr := tk.FreeAddr(t)
	tm := newTeam(t, 1, "--metrics-addr", addr)
	tm.hold("a/b/d")
	time.Sleep(4 * time.Second) // longer than the lease, and than the kernel's trust
	tm.writer.Write("other/f", "elsewhere")
	before := tm.spy.Count()
	tm.agree("a/b/d")
	tk.Equal(t, "requests", tm.spy.Count()-before, 0)
	tk.Contains(t, tk.MustCLI(t, "status", "--cache-dir", tm.holder.CacheDir), "test, with 2 members", "held;")
	tk.Contains(t, scrape(t, addr), "\ncachefilesd_cluster_members 2\n", "\ncachefilesd_delegations ", "\ncachefilesd_writer_wait_seconds_count 0\n")
	tk.Equal(t, "recalls", tm.writer.Cluster().Recalls, 0)
	tm.holder.Stop()
	tk.Eventually(t, "one member is left", func() bool { return len(tm.writer.Cluster().Members) == 1 })
	tm.writer.Stop()
	tk.Equal(t, "keys left in etcd", strings.TrimSpace(tm.etcd.Ctl("get", "--prefix", "/")), "")
}

func TestADelegationKeepsEachUserToTheirRights(t *testing.T) {
	tk.NeedRoot(t)
	t.Parallel()
	store, etcd := tk.Scratch(t), tk.NewEtcd(t, 1, nil)
	tk.Shell(t, store, "chmod 755 .; mkdir -p a/d; echo mine >a/d/f; chmod 600 a/d/f; chmod 711 a/d; chown -R 1001 a/d; touch -d yesterday a/d/f")
	spy := tk.NewSpy(t, store, spyfs.Options{AllowOther: true, ChecksRights: true})
	holder, writer := tk.NewMount(t, spy.Dir, memberFlags(etcd.URLs(), "--delegations", "--allow-other")...), tk.NewMount(t, store, memberFlags(etcd.URLs())...)
	lookAs := func(user string) string {
		return tk.Run(t, tk.Need(t, "setpriv"), "--reuid", user, "--regid", user, "--clear-groups", "sh", "-c",
			`{ cat $0/f; ls $0; test -e $0/missing; } 2>/dev/null; true`, holder.Path("a/d"))
	}
	tk.Eventually(t, "the owner's look takes no request", func() bool {
		before := spy.Count()
		tk.Equal(t, "what the owner sees", lookAs("1001"), "mine\nf\n")
		return spy.Count() == before
	})
	tk.Equal(t, "what another sees", lookAs("1002"), "")
	tk.Check(t, os.Chmod(writer.Path("a"), 0o700))
	tk.Equal(t, "what the owner sees once the way is shut", lookAs("1001"), "")
}

func TestEachKindOfChangeRecalls(t *testing.T) {
	for name, change := range map[string]string{
		"write":             "echo new 1<>a/b/d/f",
		"truncate":          ": >a/b/d/f",
		"truncate by name":  `perl -e 'truncate "a/b/d/f", 1 or die'`,
		"allocate":          "fallocate -l 10 a/b/d/f",
		"create":            "touch a/b/d/missing",
		"mkdir":             "mkdir a/b/d/missing",
		"unlink":            "rm a/b/d/g",
		"chmod":             "chmod 600 a/b/d/g",
		"symlink":           "ln -sfn g a/b/d/link",
		"rename in":         "mv other/f a/b/d/f",
		"rename out":        "mv a/b/d/g other/",
		"rename above":      "mv a was; mkdir -p a/b/d",
		"hard link":         "ln a/b/d/f other/same; sleep 3; echo new >other/same",
		"a link that goes":  "ln a/b/d/f other/same; exec 3<>other/same; rm other/same; HOLD; echo new >&3",
		"a link unseen":     "exec 3<>other/f; ln -f $0/other/f $0/a/b/d/f; rm other/f; HOLD; echo new >&3",
		"moved while open":  "exec 3<>other/f; mv $0/other/f $0/a/b/d/f; HOLD; echo new >&3",
		"moved under a cwd": "cd other; mv $0/a/b/d $0/was; cp -P $0/was/{g,link} $0/other; mv $0/other $0/a/b/d; HOLD; echo new >missing",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tm := newTeam(t, 1)
			tm.hold("a/b/d")
			// The script finds a third member in $0, and waits at HOLD until the holder has its delegation back.
			third, dir := tk.NewMount(t, tm.store, memberFlags(tm.etcd.URLs())...), tk.Scratch(t)
			script := strings.Replace(change, "HOLD", fmt.Sprintf("echo holding; until [ -e %s/held ]; do sleep 0.05; done", dir), 1)
			p := tk.Start(t, exec.Command("bash", "-ec", "cd "+tm.writer.Dir+"; "+script, third.Dir))
			if script != change {
				p.Await("holding")
				tm.hold("a/b/d")
				tk.WriteFile(t, dir+"/held", nil)
			}
			tk.Equal(t, "exit status", p.Wait(), 0)
			tm.agree("a/b/d")
			tk.Equal(t, "any were recalled", tm.holder.Cluster().Recalled > 0, true)
			tk.Equal(t, "expelled", tm.writer.Cluster().Expelled, 0)
		})
	}
}

func TestAFileThatLosesTheNameThatItIsWrittenBy(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, 1)
	third := tk.NewMount(t, tm.store, memberFlags(tm.etcd.URLs())...)
	tk.Check(t, os.Link(tm.store+"/a/b/d/f", tm.store+"/other/same"))
	tk.Eventually(t, "the folder and those above are held", func() bool {
		tm.holder.Reads("a/b/d/g", "old\n")
		return tm.holder.Cluster().Held == 4
	})
	f := tk.Open(t, tm.writer.Path("other/same"), os.O_WRONLY)
	writeAt(t, f, 0, "one")
	tk.Check(t, os.Remove(third.Path("other/same")))
	tm.holder.Reads("a/b/d/f", "one\n")
	writeAt(t, f, 0, "two")
	tk.Check(t, f.Close())
	tm.holder.Reads("a/b/d/f", "two\n")
}

func TestAHolderThatDoesNotAnswerIsWaitedOut(t *testing.T) {
	silence := func(tm *team, silent bool) {
		for _, link := range tm.links {
			link.SetSilent(silent)
			if !silent {
				link.SetCut(false)
			}
		}
	}
	for name, c := range map[string]struct{ before, after func(*team) }{
		"stopped": {func(tm *team) { tm.holder.Signal(unix.SIGSTOP) }, func(tm *team) { tm.holder.Signal(unix.SIGCONT) }},
		"killed":  {func(tm *team) { tm.holder.Kill() }, func(tm *team) { tm.holder.Start() }},
		"cut off": {func(tm *team) { silence(tm, true) }, func(tm *team) { tm.agree("a/b/d"); silence(tm, false) }},
		"cut off, and all leases revoked": {func(tm *team) {
			silence(tm, true)
			for _, lease := range strings.Fields(tm.etcd.Ctl("lease", "list"))[3:] {
				tm.etcd.Revoke(lease)
			}
		}, func(tm *team) { tm.agree("a/b/d"); silence(tm, false) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tm := newTeam(t, 1)
			tm.hold("a/b/d")
			c.before(tm)
			tm.writer.Write("a/b/d/f", "new")
			c.after(tm)
			tm.agree("a/b/d")
			tm.hold("a/b/d")
			tm.writer.Write("a/b/d/f", "newer")
			tm.agree("a/b/d")
		})
	}
}

func TestEtcdChangesItsLeaderAndRestarts(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, 3)
	tm.hold("a/b/d")
	leader := tm.etcd.Leader()
	tm.etcd.Server(leader).Kill()
	tm.writer.Write("a/b/d/f", "under a new leader")
	tm.agree("a/b/d")

	tm.hold("a/b/d")
	for i := range 3 {
		if i != leader {
			tm.etcd.Server(i).Kill()
		}
	}
	tk.Eventually(t, "the holder has noticed", func() bool { return !tm.holder.Cluster().InTouch })
	tk.WriteFile(t, tm.store+"/a/b/d/g", []byte("past the members"))
	tm.holder.Reads("a/b/d/g", "past the members")
	tk.Is(t, os.WriteFile(tm.writer.Path("a/b/d/f"), []byte("lost"), 0o644), unix.EIO)
	tm.writer.Await("a change was not made, since delegations could not be recalled")
	tm.writer.Await("connection refused")
	tm.writer.Reads("a/b/d/f", "under a new leader")

	for i := range 3 {
		tm.etcd.Start(i)
	}
	tk.Eventually(t, "the writer has noticed", func() bool { return tm.writer.Cluster().InTouch })
	tm.hold("a/b/d")
	tm.writer.Write("a/b/d/f", "after the restart")
	tm.agree("a/b/d")
}

// The writer's session outlasts the outage, and must leave no intent behind.
func TestEtcdIsAwayInTheMiddleOfWrites(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, 1)
	f := tk.Open(t, tm.writer.Path("a/b/d/f"), os.O_RDWR)
	pages, err := unix.Mmap(int(f.Fd()), 0, 4, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	tk.Check(t, err)
	writeAt(t, f, 0, "one")
	tm.etcd.Server(0).Kill()
	tk.Eventually(t, "writes fail", func() bool { _, err := f.WriteAt([]byte("two"), 0); return errors.Is(err, unix.EIO) })
	copy(pages, "map")
	tk.Is(t, unix.Msync(pages, unix.MS_SYNC), unix.EIO)
	tk.Equal(t, "what the source has", string(tk.ReadFile(t, tm.store+"/a/b/d/f")), "map\n")
	tk.Check(t, unix.Munmap(pages))
	tk.Is(t, f.Close(), unix.EIO)
	tm.etcd.Start(0)
	tm.hold("a/b/d")
	tm.agree("a/b/d")
}

func TestADelegationDoesNotFollowAFolderThatNoMemberHasMoved(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, 1, "--recheck=2s")
	tm.hold("a/b/d")
	tk.Check(t, os.Rename(tm.store+"/a/b", tm.store+"/a/c"))
	time.Sleep(2100 * time.Millisecond)
	dropPages(t, tm.holder.Path("a/c/d/f"))
	dropPages(t, tm.holder.Path("a/c/d/g"))
	tm.hold("a/c/d")
	tm.writer.Write("a/c/d/f", "new")
	tm.agree("a/c/d")
}

func TestAChangePastTheMembersIsSeenAtTheRecheck(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, 1, "--recheck=2s")
	tm.hold("a/b/d")
	tk.Shell(t, tm.store+"/a/b/d", "echo new >f; rm g; touch missing; ln -sfn g link")
	time.Sleep(2100 * time.Millisecond)
	tm.agree("a/b/d")
}

func TestEvictTakesEffectOnEveryMember(t *testing.T) {
	t.Parallel()
	s, etcd := fakes3.New(t, 0), tk.NewEtcd(t, 1, nil)
	s.Put("top/set/f", []byte("old"))
	holder, trusting, publisher := s3Mount(t, s, memberFlags(etcd.URLs(), "--delegations")...), s3Mount(t, s, memberFlags(etcd.URLs(), "--cache=always")...),
		s3Mount(t, s, memberFlags(etcd.URLs())...)
	count := requests(s)
	awaitTrust := func(text string, names ...string) {
		tk.Eventually(t, "no member asks", func() bool {
			return count(func() {
				for _, m := range []*tk.Mount{holder, trusting} {
					m.Reads("set/f", text)
					m.Lists("set", names...)
				}
			}) == count(func() {})
		})
	}
	awaitTrust("old", "f")
	s.Put("top/set/f", []byte("newer"))
	s.Put("top/set/g", nil)
	tk.MustCLI(t, "evict", publisher.Path("set"))
	awaitTrust("newer", "f", "g")

	s.Put("top/set/f", []byte("the newest"))
	trusting.Signal(unix.SIGSTOP)
	out, exit := tk.CLI(t, "evict", publisher.Path("set"))
	trusting.Signal(unix.SIGCONT)
	tk.Contains(t, out, trusting.Dir+" does not answer")
	tk.Equal(t, "exit status", exit, 1)
	holder.Reads("set/f", "the newest")
	tk.Eventually(t, "it has caught up", func() bool {
		data, _ := os.ReadFile(trusting.Path("set/f"))
		return string(data) == "the newest"
	})
}

func TestATrustingMemberThatIsOutOfTouchCatchesUp(t *testing.T) {
	t.Parallel()
	src := tk.Scratch(t)
	data := put(t, src+"/f", 10)
	m := tk.NewMount(t, src, memberFlags("http://"+tk.FreeAddr(t), "--cache=always", "--read-only")...)
	m.Reads("f", data)
	data = put(t, src+"/f", 20)
	tk.Eventually(t, "it has", func() bool {
		now, _ := os.ReadFile(m.Path("f"))
		return string(now) == data
	})
}

func TestABurstOfChangesIsOneTransaction(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, 1)
	before := tm.etcd.Revision()
	tk.Shell(t, tm.writer.Path("other"), "for i in {1..300}; do echo $i >next; mv next $i; done")
	atMost(t, "transactions", int(tm.etcd.Revision()-before), 10)
}

func TestEtcdWithTLSAndALogin(t *testing.T) {
	t.Parallel()
	const password = "never-to-be-shown"
	dir, src := tk.Scratch(t), tk.Scratch(t)
	tk.Need(t, "openssl")
	tk.Shell(t, dir, `for name in ours other; do
		openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$name -addext subjectAltName=IP:127.0.0.1 -keyout $name.key -out $name.crt
	done 2>&1; echo `+password+` >password`)
	ours := func(prefix string) []string {
		return []string{prefix + "cacert=" + dir + "/ours.crt", prefix + "cert=" + dir + "/ours.crt", prefix + "key=" + dir + "/ours.key"}
	}
	etcd := tk.NewEtcd(t, 1, ours("--"), "--cert-file="+dir+"/ours.crt", "--key-file="+dir+"/ours.key", "--trusted-ca-file="+dir+"/ours.crt", "--client-cert-auth")
	for _, command := range []string{"user add root:root", "user add node:" + password, "role add nodes",
		"role grant-permission nodes --prefix readwrite /cachefilesd-go/test/", "user grant-role node nodes", "auth enable"} {
		etcd.Ctl(strings.Fields(command)...)
	}
	flags := memberFlags(etcd.URLs(), ours("--etcd-")...)
	m := tk.NewMount(t, src, append(flags, "--etcd-user=node", "--etcd-password-file", dir+"/password")...)
	m.Write("f", "by a flag")
	other := (&tk.Mount{T: t, Source: src, Flags: flags, Command: []string{"env", "ETCDCTL_USER=node:" + password, tk.Binary(t)}}).Start()
	other.Write("f", "by a variable")
	shown := m.Output() + other.Output() + tk.MustCLI(t, "status", "--json") + string(tk.ReadFile(t, "/proc/self/mountinfo"))
	tk.Equal(t, "the password is shown", strings.Contains(shown, password), false)

	mount := append([]string{"mount", src, dir + "/m", "--cache-dir", dir + "/cache"}, flags...)
	refuses(t, 1, append(mount, "--etcd-user=node:wrong"), "authentication failed")
	refuses(t, 1, append(mount, "--etcd-user=node:"+password, "--cluster=other"), "permission denied")
	refuses(t, 1, append(mount, "--etcd-cacert", dir+"/other.crt"), "certificate")
	refuses(t, 1, append(mount, "--etcd-cacert", dir+"/other.crt", "--etcd-user=node:"+password), "certificate")
}

func TestClusterFlags(t *testing.T) {
	src, dir, nobody := tk.Scratch(t), tk.Scratch(t), "http://"+tk.FreeAddr(t)
	mount := func(flags ...string) []string {
		return append([]string{"mount", src, dir + "/m", "--cache-dir", dir + "/cache"}, flags...)
	}
	refuses(t, 2, mount("--delegations"), "needs --cluster")
	refuses(t, 2, mount("--etcd", nobody), "needs --cluster")
	refuses(t, 2, mount("--cluster=a"), "needs --etcd")
	refuses(t, 2, mount("--cluster=a/b", "--etcd", nobody), "give a name")
	refuses(t, 2, mount("--cluster=a", "--etcd", "http://me:secret@127.0.0.1:1"), "with no user")
	refuses(t, 2, mount(memberFlags(nobody, "--lease=10ms")...), "--lease")
	refuses(t, 2, mount(memberFlags(nobody, "--delegations", "--cache=always")...), "close-to-open")

	data := put(t, src+"/f", 10)
	m := tk.NewMount(t, src, "-o", `cluster=a,delegations,etcd="`+nobody+","+nobody+`"`)
	m.Reads("f", data)
	tk.Contains(t, m.Output(), "out of touch with etcd", "connection refused")
}
