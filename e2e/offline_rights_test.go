package e2e

import (
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/fakes3"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// staysClosed checks a mount whose source has begun to refuse it, and then goes away.
func staysClosed(t *testing.T, tr traveller, says string) {
	t.Helper()
	isRefused := func() {
		t.Helper()
		if _, err := os.ReadFile(tr.Path("f")); err == nil {
			t.Fatal("the file was read")
		}
	}
	tk.Eventually(t, "the mount has been refused", func() bool { isRefused(); return stateOf(tr.Mount) == "refused" })
	isRefused()
	tk.Equal(t, "outages", statusOf(tr.Mount).Mounts[0].SourceState.Outages, 0)
	tr.Stop()
	args := append(append(tr.Command[1:], "mount", tr.Source, tr.Dir, "--cache-dir", tr.CacheDir), tr.Flags...)
	p := tk.Start(t, exec.Command(tr.Command[0], args...))
	p.Wait()
	tk.Contains(t, p.Output(), says)
	tk.Equal(t, "mounted", tk.Mounted(t, tr.Dir), false)
}

func TestARefusedLoginIsNoOutage(t *testing.T) {
	t.Parallel()
	store, sshd := tk.Scratch(t), tk.NewSSHD(t, 0)
	tr := newTraveller(t, store, "server:"+store, sshd.SetCut, sshd.Flag())
	tr.plant(90, "echo secret >f")
	tk.MustCLI(t, "pin", tr.Start().Dir)
	tk.WriteFile(t, sshd.Key+".pub", nil)
	sshd.SetCut(false)
	staysClosed(t, tr, "Permission denied")
}

func TestAnAccountThatGetsNoSFTPIsNoOutage(t *testing.T) {
	t.Parallel()
	store, closed := tk.Scratch(t), tk.Scratch(t)+"/closed"
	sshd := tk.NewSSHD(t, 0, "ForceCommand test ! -e "+closed+" && exec "+tk.Need(t, "sftp-server"))
	tr := newTraveller(t, store, "server:"+store, sshd.SetCut, sshd.Flag())
	tr.plant(90, "echo secret >f")
	tk.MustCLI(t, "pin", tr.Start().Dir)
	tk.WriteFile(t, closed, nil)
	sshd.SetCut(false)
	staysClosed(t, tr, "gets no SFTP")
}

func forbid(s *fakes3.Server, suffix string) {
	s.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		forbidden := strings.HasSuffix(r.URL.Path, suffix)
		if forbidden {
			w.WriteHeader(http.StatusForbidden)
		}
		return forbidden
	}))
}

func TestA403IsNoOutage(t *testing.T) {
	t.Parallel()
	s := fakes3.New(t, 0)
	tr := s3Traveller(t, s, (*tk.Link).SetCut)
	tr.plant(90, "echo secret >f")
	tk.MustCLI(t, "pin", tr.Start().Dir)
	forbid(s, "")
	staysClosed(t, tr, "403")
}

func TestAnOutageEndsInARefusal(t *testing.T) {
	t.Parallel()
	s := fakes3.New(t, 0)
	tr := s3Traveller(t, s, (*tk.Link).SetCut)
	tr.plant(90, "echo secret >f")
	tk.MustCLI(t, "pin", tr.Start().Dir)
	tr.setAway(true)
	tr.Restart()
	tr.Reads("f", "secret\n")
	forbid(s, "")
	tr.setAway(false)
	awaitState(tr.Mount, "refused")
	_, err := os.ReadFile(tr.Path("f"))
	tk.Is(t, err, unix.EACCES)
}

func TestCredentialsThatCannotBeHadOffline(t *testing.T) {
	t.Parallel()
	s := fakes3.New(t, 0)
	tr := s3Traveller(t, s, (*tk.Link).SetCut)
	tr.plant(90, "echo secret >f")
	tk.MustCLI(t, "pin", tr.Start().Dir)
	tr.Stop()
	config := tk.Scratch(t) + "/config"
	tk.WriteFile(t, config+".key", []byte(`{"Version": 1, "AccessKeyId": "k", "SecretAccessKey": "s", "Expiration": "2000-01-01T00:00:00Z"}`))
	tk.WriteFile(t, config, []byte("[default]\ncredential_process = cat "+config+".key\n"))
	tr.Command = []string{"env", "-i", "PATH=/usr/bin:/bin", "HOME=/nonexistent", "AWS_CONFIG_FILE=" + config, tk.Binary(t)}
	tr.Start().Reads("f", "secret\n")
	tk.Check(t, os.Remove(config+".key"))
	tr.setAway(true)
	tr.Reads("f", "secret\n")
	tr.Restart()
	tr.Reads("f", "secret\n")
	tr.setAway(false)
	awaitState(tr.Mount, "refused")
}

func TestOtherUsersReadOfflineOnlyWhatTheyMay(t *testing.T) {
	tk.NeedRoot(t)
	tk.Need(t, "setfacl")
	// A FUSE server that lets others in may have rules that it does not show.
	for name, ownRules := range map[string]bool{"modes and ACLs": false, "the server's rules": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			store := tk.ScratchWithXattrs(t)
			tk.Shell(t, store, `mkdir -p top/private; cd top; for f in public unread group acl barred revoked private/f; do echo $f >$f; done
				chmod 640 group acl; chgrp 500 group; chmod 700 private; setfacl -m u:1001:r acl; setfacl -m u:1001:- barred; setfattr -n user.note -v hello public`)
			away := func(away bool) { tk.Shell(t, store, map[bool]string{true: "mv top gone", false: "mv gone top"}[away]) }
			tr := newTraveller(t, store, store+"/top", away, "--allow-other")
			revoke := func() { tk.Check(t, os.Chmod(store+"/top/revoked", 0o600)) }
			if ownRules {
				s := &server{tk.NewSpy(t, store+"/top", spyfs.Options{AllowOther: true}), t, store}
				tr.Source, tr.setAway = s.Dir, s.setAway
				revoke = func() {
					s.SetHook(func(op spyfs.Op, name string) syscall.Errno {
						return map[bool]syscall.Errno{true: unix.EACCES}[op == spyfs.Open && name == "revoked"]
					})
				}
			}
			settled()
			m := tr.Start()
			tk.MustCLI(t, "pin", m.Dir)
			tk.Shell(t, m.Dir, users+"alice cat public revoked; bob cat group")
			revoke()
			if tk.Shell(t, m.Dir, users+"denied alice cat revoked; alice test -r revoked || true"); !ownRules {
				tk.Shell(t, m.Dir, users+"alice cat acl")
			}
			tk.MustCLI(t, "pin", m.Dir)
			tr.setAway(true)
			m.Restart()
			tk.Shell(t, m.Dir, users+`fails() { ! "$@" || exit 1; }
				cat public unread group acl barred revoked private/f; alice cat public; bob cat group; test $(getfattr --only-values -n user.note public) = hello
				fails alice cat group; fails bob cat acl; fails alice cat barred; fails alice cat revoked; fails bob cat private/f; fails bob ls private
				`+map[bool]string{true: "fails alice cat unread; fails bob cat public", false: "alice cat unread acl; bob cat public; bob ls"}[ownRules])
		})
	}
}
