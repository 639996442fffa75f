package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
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
	put        func(name string, data []byte) // replaces the file in one step
	remove     func(name string)
	setAway    func(away bool)
	sent       func() int64 // bytes, with any protocol's overhead
	waits      bool         // a reader waits for it to come back
	store      string       // where the server keeps its files; "" if it is read-only
	noLinks    bool         // nor modes
	holdsNames bool         // a name leads to its file for as long as that is open
	wholeOnly  bool         // it changes no file in place
}

func onDisk(t *testing.T, store string) remote {
	t.Helper()
	var age atomic.Int64
	return remote{
		store: store,
		put: func(name string, data []byte) {
			next, then := t.TempDir(), time.Now().Add(time.Duration(age.Add(1))*time.Second-time.Hour)
			next = store + "/." + filepath.Base(next)
			tk.WriteFile(t, next, data)
			tk.Check(t, errors.Join(os.Chtimes(next, then, then), os.MkdirAll(filepath.Dir(store+"/"+name), 0o755), os.Rename(next, store+"/"+name)))
		},
		remove: func(name string) { tk.Check(t, os.Remove(store+"/"+name)) },
	}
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
	"proftpd": func(t *testing.T) remote {
		t.Helper()
		store := tk.Scratch(t)
		return jailed(t, store, tk.NewProFTPD(t, store))
	},
	"rclone": func(t *testing.T) remote {
		t.Helper()
		store := tk.Scratch(t)
		r := jailed(t, store, tk.NewRcloneSFTP(t, store))
		r.wholeOnly, r.noLinks = true, true
		return r
	},
	"versitygw": func(t *testing.T) remote {
		t.Helper()
		g := fakes3.NewGateway(t, "eu-test-1")
		return remote{
			Mount: mountBucket(t, "s3://bucket", g.URL), setAway: g.SetCut, sent: g.Down.Load, waits: true, put: g.Put, remove: g.Delete,
		}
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

// jailed mounts a server whose root is store.
func jailed(t *testing.T, store string, sshd *tk.SSHD) remote {
	t.Helper()
	r := onDisk(t, store)
	r.Mount, r.setAway, r.sent, r.waits = tk.NewMount(t, "server:/", sshd.Flag()), sshd.SetCut, sshd.Down.Load, true
	return r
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

func TestConformance(t *testing.T) { conform(t, remotes) }

func conform(t *testing.T, remotes map[string]func(*testing.T) remote) {
	t.Helper()
	for kind, connect := range remotes {
		for name, story := range map[string]func(*testing.T, remote){
			"tree": readsATree, "changes": seesChanges, "versions": neverMixesVersions, "outage": survivesAnOutage, "writes": takesWrites,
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
	if r.holdsNames {
		tk.Check(t, held.Close())
		tk.Eventually(t, "the name leads to the new file", func() bool { return bytes.Equal(tk.ReadFile(t, r.Path("f")), fresh) })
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

// takesWrites does what everyday programs do, and looks at the server's disk as soon as each has returned.
func takesWrites(t *testing.T, r remote) {
	if r.store == "" {
		tk.Is(t, os.WriteFile(r.Path("new"), nil, 0o644), unix.EROFS)
		return
	}
	large := put(t, t.TempDir()+"/large", 3<<20)
	tk.Check(t, os.WriteFile(r.Path("large"), []byte(large), 0o644))
	tk.SameBytes(t, "large", tk.ReadFile(t, r.store+"/large"), []byte(large))
	r.Reads("large", large)
	steps := [][2]string{
		{"echo one >f", "one\n"},
		{"{ echo a; /bin/echo b; echo c; } >f", "a\nb\nc\n"},
		{"exec 7>f; echo d >&7; /bin/true; echo e >&7", "d\ne\n"},
		{"echo new >g; cp g f", "new\n"},
		{": >f", ""},
		{"rm f; exec 7>g; echo early >&7; mv g f; echo late >&7", "early\nlate\n"},
		{"mkdir -p d/e; mv f d/e; mv d/e/f .; rmdir d/e d; sed -i s/late/edited/ f", "early\nedited\n"},
		{"sync f .", "early\nedited\n"},
	}
	if r.wholeOnly {
		steps = append(steps, [2]string{"! echo more >>f; ! printf X | dd of=f conv=notrunc; ! truncate -s 2 f; exec 7<>f; test $(ls -A | wc -l) = 2", "early\nedited\n"})
	} else {
		steps = append(steps, [][2]string{
			{"echo more >>f; printf X | dd of=f bs=1 seek=1 conv=notrunc,fsync status=none", "eXrly\nedited\nmore\n"},
			{"truncate -s 2 f; touch -d @1000000000 f; test $(stat -c %Y f) = 1000000000", "eX"},
		}...)
	}
	if !r.noLinks {
		steps = append(steps, [][2]string{
			{"rm f; umask 222; { echo read; /bin/echo only; } >f; test $(stat -c %a f) = 444", "read\nonly\n"},
			{"rm -f f; mkdir d; echo target >d/t; ln -s d/t l; mv l d/../m; ln -sf d/t m; cat m >f; rm m; cat d/t >>f", "target\ntarget\n"},
			{"git init -q repo; git -C repo -c user.name=a -c user.email=a@example.org commit -qm x --allow-empty; git -C repo log --format=%s >f", "x\n"},
		}...)
	}
	for _, step := range steps {
		tk.Shell(t, r.Dir, step[0])
		tk.Equal(t, "on the server after "+step[0], string(tk.ReadFile(t, r.store+"/f")), step[1])
		r.Reads("f", step[1])
	}
}
