package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/fakes3"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// A remote is a mounted source of any kind, and the ways to upset it.
type remote struct {
	*tk.Mount
	put     func(name string, data []byte) // replaces the file in one step
	remove  func(name string)
	setAway func(away bool)
	sent    func() int64 // bytes, with any protocol's overhead
	waits   bool         // a reader waits for it to come back
}

func onDisk(t *testing.T, store string) remote {
	t.Helper()
	var age atomic.Int64
	return remote{
		put: func(name string, data []byte) {
			next, then := t.TempDir(), time.Now().Add(time.Duration(age.Add(1))*time.Second-time.Hour)
			next = store + "/." + filepath.Base(next)
			tk.WriteFile(t, next, data)
			tk.Check(t, errors.Join(os.Chtimes(next, then, then), os.MkdirAll(filepath.Dir(store+"/"+name), 0o755), os.Rename(next, store+"/"+name)))
		},
		remove: func(name string) { tk.Check(t, os.Remove(store+"/"+name)) },
	}
}

func s3Mount(t *testing.T, s *fakes3.Server, flags ...string) *tk.Mount {
	t.Helper()
	s.Put("top/", nil)
	return (&tk.Mount{T: t, Source: "s3://bucket/top", Command: fakes3.Command(tk.Binary(t)), Flags: append(flags, "--endpoint", s.URL)}).Start()
}

var remotes = map[string]func(t *testing.T) remote{
	"folder": func(t *testing.T) remote {
		t.Helper()
		s := newServer(t, spyfs.Options{})
		r := onDisk(t, s.root)
		r.Mount, r.sent = tk.NewMount(t, s.Dir), s.BytesRead
		r.setAway = func(away bool) {
			s.SetHook(func(spyfs.Op, string) syscall.Errno { return map[bool]syscall.Errno{true: unix.EIO}[away] })
		}
		return r
	},
	"sftp": func(t *testing.T) remote {
		t.Helper()
		store, sshd := tk.Scratch(t), tk.NewSSHD(t, 0)
		r := onDisk(t, store)
		r.Mount = tk.NewMount(t, fmt.Sprintf("sftp://root@server:%d%s", sshd.Port, store), "--ssh-command", "ssh -F "+sshd.Config)
		r.setAway, r.sent, r.waits = sshd.SetCut, sshd.Down.Load, true
		return r
	},
	"s3": func(t *testing.T) remote {
		t.Helper()
		s := fakes3.New(t, 0)
		return remote{
			Mount: s3Mount(t, s), setAway: s.SetCut, sent: s.Down.Load, waits: true,
			put: func(name string, data []byte) { s.Put("top/"+name, data) }, remove: func(name string) { s.Delete("top/" + name) },
		}
	},
}

func (r remote) add(name string, size int) string {
	data := tk.Bytes(uint64(size), size)
	r.put(name, data)
	return string(data)
}

// costs checks that action makes the source send about size bytes.
func (r remote) costs(size int, action func()) {
	r.T.Helper()
	before := r.sent()
	action()
	if sent := int(r.sent() - before); sent < size || sent > size+size/20+50_000 {
		r.T.Fatalf("the source sent %d bytes, want about %d", sent, size)
	}
}

func TestConformance(t *testing.T) {
	for kind, connect := range remotes {
		for name, story := range map[string]func(*testing.T, remote){
			"tree": readsATree, "changes": seesChanges, "versions": neverMixesVersions, "outage": survivesAnOutage,
		} {
			t.Run(kind+"/"+name, func(t *testing.T) {
				t.Parallel()
				story(t, connect(t))
			})
		}
	}
}

func readsATree(t *testing.T, r remote) {
	files, total := map[string]string{}, 0
	for name, size := range map[string]int{"empty": 0, "a/one": 1, "a/b/large": 9<<20 + 1, "a/odd +%20?#ü": 200_000} {
		files[name], total = r.add(name, size), total+size
	}
	readAll := func() {
		r.Lists(".", "a", "empty")
		r.Lists("a", "b", "odd +%20?#ü", "one")
		for name, data := range files {
			r.Reads(name, data)
			tk.Equal(t, "size", sizeOf(t, r.Path(name)), int64(len(data)))
		}
		isMissing(t, r.Path("a/none"))
	}
	r.costs(total, readAll)
	r.costs(0, readAll)
	r.Restart()
	r.costs(0, readAll)
	tk.Equal(t, "inode numbers", tk.Shell(t, r.Dir, "find . -printf '%i\n' | sort -u | wc -l; stat -f . >/dev/null"), "7\n")
}

func seesChanges(t *testing.T, r remote) {
	r.add("d/keep", 1)
	for _, text := range []string{"one", "two", "longer"} {
		r.put("d/f", []byte(text))
		r.Reads("d/f", text)
		r.Lists("d", "f", "keep")
	}
	r.remove("d/f")
	isMissing(t, r.Path("d/f"))
	r.Lists("d", "keep")
}

func neverMixesVersions(t *testing.T, r remote) {
	old := r.add("f", 8<<20)
	held := tk.Open(t, r.Path("f"), os.O_RDONLY)
	tk.Equal(t, "start", readAt(t, held, 0, 100), old[:100])
	fresh := tk.Bytes(1, len(old))
	r.put("f", fresh)
	got := make([]byte, 100)
	if _, err := held.ReadAt(got, 6<<20); err == nil && string(got) != old[6<<20:][:100] {
		t.Fatal("a handle slid into another version")
	}
	r.Reads("f", string(fresh))
	r.Restart()
	r.costs(0, func() { r.Reads("f", string(fresh)) })
}

func survivesAnOutage(t *testing.T, r remote) {
	warm, cold := r.add("d/f", 1<<20), r.add("cold", 4<<20)
	r.Reads("d/f", warm)
	r.AwaitBlobs(1)
	held := tk.Open(t, r.Path("cold"), os.O_RDONLY)
	r.setAway(true)
	var readers sync.WaitGroup
	if r.waits {
		readers.Go(func() { r.Reads("d/f", warm) })
		readers.Go(func() { tk.Equal(t, "a handle from before", readAt(t, held, 2<<20, 100), cold[2<<20:][:100]) })
		time.Sleep(300 * time.Millisecond)
	} else {
		failsButNotAsMissing(t, r.Mount)
	}
	r.setAway(false)
	readers.Wait()
	r.Restart()
	r.costs(0, func() { r.Reads("d/f", warm) })
}

func TestSFTPRefusalsAndSymlinks(t *testing.T) {
	sshd, store, outside := tk.NewSSHD(t, 0), tk.Scratch(t), tk.Scratch(t)
	ssh := "--ssh-command=ssh -F " + sshd.Config
	mount := func(source string) []string {
		return []string{"mount", ssh, "--cache-dir", tk.CacheDir(t), "--", source, t.TempDir()}
	}
	for _, source := range []string{"sftp://-oBatchMode=no/x", "-oBatchMode=no:x", "-v@server:x"} {
		refuses(t, 2, mount(source), "no host or user name")
	}
	out, _ := tk.CLI(t, mount("sftp://me:hunter2@server/x")...)
	tk.Equal(t, "the password is in "+out, strings.Contains(out, "hunter2") || !strings.Contains(out, "password"), false)
	refuses(t, 1, mount("server:/no/such"), "no such file")
	refuses(t, 1, mount("nobody@server:/"), "Permission denied")

	tk.Shell(t, store, "mkdir d; echo inside >d/f; echo secret >"+outside+"/f; touch "+outside+"/secret")
	m := tk.NewMount(t, "server:"+store, ssh, "--cache=always")
	tk.Shell(t, m.Dir, `umask 027; echo x >a; mkdir e; ln a e/b; mv a e/c; ln -s c e/l; sync e/c; ! rmdir e 2>../err; grep 'not empty' ../err`)
	tk.Equal(t, "modes", tk.Shell(t, store, "stat -c '%a %h' e e/c; cat e/l"), "750 2\n640 2\nx\n")
	tk.Equal(t, "blocks", statfs(t, m.Dir).Blocks, statfs(t, store).Blocks)
	seen := tk.Shell(t, m.Path("d"), `stat f; mv `+store+`/d `+store+`/old; ln -s `+outside+` `+store+`/d
		cat f || true; ls || true
		for command in 'touch new' 'echo x >f' 'rm f'; do if sh -c "$command"; then echo "$command worked"; exit 1; fi; done`)
	tk.Equal(t, "a leak in "+seen, strings.Contains(seen, "secret"), false)
	tk.Equal(t, "outside", tk.Shell(t, outside, "stat -c '%n %s' *"), "f 7\nsecret 0\n")
}

func TestS3Keys(t *testing.T) {
	s := fakes3.New(t, 0)
	for key, text := range map[string]string{
		"marked/": "", "both": "object", "both/hidden": "x", "stub": "", "stub/f": "x", "odd//f": "x", "odd/../f": "x", "odd/ok": "x",
		"odd/" + strings.Repeat("n", 300): "x",
	} {
		s.Put("top/"+key, []byte(text))
	}
	for i := range 2500 {
		s.Put(fmt.Sprint("top/paged/", i), []byte("x"))
	}
	m := s3Mount(t, s)
	m.Reads("both", "object")
	m.Reads("stub/f", "x")
	m.Lists(".", "both", "marked", "odd", "paged", "stub")
	m.Lists("marked")
	m.Lists("odd", "ok")
	tk.Equal(t, "entries on three pages", len(tk.Names(t, m.Path("paged"))), 2500)
	tk.Is(t, os.WriteFile(m.Path("new"), nil, 0o644), unix.EROFS)
}

func TestS3Answers(t *testing.T) {
	s := fakes3.New(t, 0)
	data := tk.Bytes(1, 3<<20)
	s.Put("top/f", data)
	s.Put("top/g", data)
	m := s3Mount(t, s, "--debug", "--region=eu-test-1")
	var requests, gets atomic.Int64
	s.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodGet && r.URL.Path == "/bucket/top/f" {
			if gets.Add(1); r.Header.Get("If-Match") == "" || r.Header.Get("Range") == "" {
				t.Errorf("a GET with the headers %v", r.Header)
			}
		}
		tk.Contains(t, r.Header.Get("Authorization"), fakes3.KeyID, "eu-test-1")
		status := map[int64]int{1: http.StatusServiceUnavailable, 3: http.StatusTooManyRequests, 5: http.StatusInternalServerError}[requests.Add(1)]
		if status != 0 {
			w.WriteHeader(status)
		}
		return status != 0
	}))
	m.Reads("f", string(data))
	tk.Equal(t, "it fetched", gets.Load() > 0, true)

	s.Intercept.Store(new(func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(http.StatusForbidden)
		return true
	}))
	for _, name := range []string{"f", "g", "none"} {
		_, err := os.ReadFile(m.Path(name))
		tk.Is(t, err, unix.EACCES)
	}
	shown := m.Output() + tk.MustCLI(t, "status", "--json", "--cache-dir", m.CacheDir) + string(tk.ReadFile(t, "/proc/mounts")) +
		tk.Shell(t, m.CacheDir, "getfattr -d cache/*")
	tk.Contains(t, shown, "s3://bucket/top")
	tk.Equal(t, "a credential is shown", strings.Contains(shown, fakes3.Secret) || strings.Contains(shown, fakes3.KeyID), false)
}

func TestS3Credentials(t *testing.T) {
	s, home := fakes3.New(t, 0), t.TempDir()
	s.Put("f", []byte("x"))
	tk.WriteFile(t, home+"/.aws/credentials", []byte("[work]\naws_access_key_id=profile-key\naws_secret_access_key=s\n"))
	tk.WriteFile(t, home+"/.aws/config", []byte("[profile work]\nregion=xx-work-1\nendpoint_url="+s.URL+"\n"))
	var signature atomic.Pointer[string]
	s.Intercept.Store(new(func(_ http.ResponseWriter, r *http.Request) bool {
		signature.Store(new(r.Header.Get("Authorization")))
		return false
	}))
	bare := []string{"env", "-i", "PATH=/usr/bin:/bin", "HOME=" + home, "AWS_ENDPOINT_URL=" + s.URL}
	(&tk.Mount{T: t, Source: "s3://bucket", Command: append(bare, "AWS_PROFILE=work", tk.Binary(t))}).Start().Reads("f", "x")
	tk.Contains(t, *signature.Load(), "profile-key", "xx-work-1")
	(&tk.Mount{T: t, Source: "s3://bucket/", Command: append(bare, tk.Binary(t)), Flags: []string{"--anonymous"}}).Start().Reads("f", "x")
	tk.Equal(t, "signature", *signature.Load(), "")

	for want, args := range map[string][]string{
		"no S3 credentials": {"s3://bucket"}, "names no bucket": {"s3://id:hunter2@bucket"}, "no key starts with": {"s3://bucket/none", "--anonymous"},
		"does not exist": {"s3://missing", "--anonymous"}, "is no address": {"s3://bucket", "--endpoint=http://id:hunter2@127.0.0.1:1"},
	} {
		p := tk.Start(t, exec.Command("env", append(bare[1:], append([]string{tk.Binary(t), "mount", args[0], t.TempDir(), "--cache-dir", home}, args[1:]...)...)...))
		tk.Equal(t, "it failed", p.Wait() != 0, true)
		tk.Contains(t, p.Output(), want)
		tk.Equal(t, "the secret is shown", strings.Contains(p.Output(), "hunter2"), false)
	}
}
