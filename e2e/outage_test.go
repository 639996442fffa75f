package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// hang makes the requests that match wait until release is called, or the test ends.
func hang(t *testing.T, fs *spyfs.FS, match func(op spyfs.Op, name string) bool) (release func()) {
	t.Helper()
	gate := make(chan struct{})
	fs.SetHook(func(op spyfs.Op, name string) syscall.Errno {
		if match(op, name) {
			<-gate
		}
		return 0
	})
	release = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(release)
	return release
}

func TestSickCacheDisk(t *testing.T) {
	for name, sicken := range map[string]func(*testing.T, *spyfs.FS) (heal func()){
		"errors": func(_ *testing.T, disk *spyfs.FS) func() {
			disk.SetHook(func(op spyfs.Op, _ string) syscall.Errno { return map[spyfs.Op]syscall.Errno{spyfs.Read: unix.EIO}[op] })
			return func() { disk.SetHook(nil) }
		},
		"hangs": func(t *testing.T, disk *spyfs.FS) func() {
			t.Helper()
			return hang(t, disk, func(op spyfs.Op, _ string) bool { return op == spyfs.Read || op == spyfs.Write })
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// The loop device reads its image through a filesystem that we can upset.
			loop, s := tk.NewLoop(t, "ext4", 128<<20, "-b", "4096"), newServer(t, spyfs.Options{})
			loop.Unmount()
			disk := tk.NewSpy(t, strings.TrimSuffix(loop.Image, "/image"), spyfs.Options{AllowOther: true})
			loop.Image = disk.Dir + "/image"
			loop.Mount()
			t.Cleanup(loop.Unmount)
			m := (&tk.Mount{T: t, Source: s.Dir, CacheDir: loop.Dir + "/root", Flags: []string{"--passthrough=false"}}).Start()
			data := s.put("f", 4<<20)
			m.Reads("f", data)
			m.Restart()
			dropPages(t, m.AwaitBlobs(1)[0])
			tk.Run(t, "sync", "-f", loop.Dir)
			dropPages(t, loop.Image)

			heal := sicken(t, disk)
			s.fetches(len(data), func() { m.Reads("f", data) })
			m.Await("out of service")
			m.Reads("g", s.put("g", 1<<20))
			m.Write("h", "written meanwhile")
			heal()
			m.Await("back in service")
			tk.Equal(t, "lines about the outage", strings.Count(m.Output(), "out of service"), 1)
			newFileHits(s, m, 1<<20)
			m.Reads("h", "written meanwhile")
			m.Stop()
		})
	}
}

func TestFrozenCacheFilesystem(t *testing.T) {
	t.Parallel()
	loop, s := tk.NewLoop(t, "xfs", 320<<20), newServer(t, spyfs.Options{})
	m := (&tk.Mount{T: t, Source: s.Dir, CacheDir: loop.Dir + "/root"}).Start()
	tk.Run(t, "fsfreeze", "-f", loop.Dir)
	thaw := sync.OnceFunc(func() { tk.Run(t, "fsfreeze", "-u", loop.Dir) })
	defer thaw()
	m.Reads("f", s.put("f", 80<<20)) // more than the memory budget
	m.Write("g", "written meanwhile")
	m.Await("out of service")
	thaw()
	m.Await("back in service")
	newFileHits(s, m, 1<<20)
}

func TestCacheRootDeletedUnderAMount(t *testing.T) {
	t.Parallel()
	s := newServer(t, spyfs.Options{})
	m := tk.NewMount(t, s.Dir)
	data := s.put("f", 1<<20)
	m.Reads("f", data)
	m.Restart()
	held := tk.Open(t, m.Path("f"), os.O_RDONLY)
	tk.Check(t, os.RemoveAll(m.CacheDir))
	m.Reads("g", s.put("g", 1<<20))
	m.Await("back in service")
	tk.SameBytes(t, "the held file", []byte(readAt(t, held, 0, len(data))), []byte(data))
	tk.Check(t, held.Close())
	tk.Eventually(t, "there is a keeper again", func() bool { _, status := tk.CLI(t, "ctl", "--cache-dir", m.CacheDir); return status == 0 })
	newFileHits(s, m, 1<<20)
}

func TestCacheFilesystemWithoutTmpfile(t *testing.T) {
	dir := tk.NewSSHFS(t, tk.Scratch(t)).Dir
	refuses(t, 1, []string{"mount", tk.Scratch(t), t.TempDir(), "--cache-dir", dir}, dir, "O_TMPFILE", "use ext4")
}

// failsButNotAsMissing checks what a user sees while the source is sick.
func failsButNotAsMissing(t *testing.T, m *tk.Mount) {
	t.Helper()
	for _, name := range []string{"d/f", "never-seen"} {
		if data, err := os.ReadFile(m.Path(name)); err == nil || errors.Is(err, os.ErrNotExist) {
			t.Fatalf("reading %s gave %d bytes and %v", name, len(data), err)
		}
	}
	if entries, err := os.ReadDir(m.Path("d")); err == nil || errors.Is(err, os.ErrNotExist) {
		t.Fatalf("listing gave %v and %v", entries, err)
	}
	if err := os.WriteFile(m.Path("new"), nil, 0o644); err == nil {
		t.Fatal("a file was made")
	}
}

func TestSourceErrorsAreNoDeletions(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	data := s.put("d/f", 1<<20)
	m := tk.NewMount(t, s.Dir)
	s.fetches(len(data), func() {
		m.Reads("d/f", data)
		m.AwaitBlobs(1)
		for _, errno := range []syscall.Errno{unix.EIO, unix.ESTALE, unix.ETIMEDOUT, unix.EACCES} {
			s.SetHook(func(spyfs.Op, string) syscall.Errno { return errno })
			failsButNotAsMissing(t, m)
			s.SetHook(nil)
			m.Reads("d/f", data)
		}
	})
}

func TestSourceIsUnmountedAndComesBack(t *testing.T) {
	store := tk.Scratch(t)
	data, large := put(t, store+"/d/f", 1<<20), put(t, store+"/large", 16<<20)
	sshfs := tk.NewSSHFS(t, store)
	m := tk.NewMount(t, sshfs.Dir)
	m.Reads("d/f", data)
	blob := m.AwaitBlobs(1)[0]
	inode := tk.Run(t, "stat", "-c", "%i %Y", blob)
	held := tk.Open(t, m.Path("large"), os.O_RDONLY)

	sshfs.Unmount()
	failsButNotAsMissing(t, m)
	_, err := os.ReadDir(m.Dir)
	tk.Is(t, err, unix.EHOSTDOWN)
	tk.Equal(t, "files made in the bare folder", len(tk.Names(t, sshfs.Dir)), 0)

	sshfs.Mount()
	m.Reads("d/f", data)
	tk.Equal(t, "the blob", tk.Run(t, "stat", "-c", "%i %Y", blob), inode)
	tk.Equal(t, "a handle from before", readAt(t, held, 9<<20, 100), large[9<<20:9<<20+100])
}

func TestHungSource(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	for _, name := range []string{"read", "open", "lookup"} {
		s.put(name, 1<<20)
	}
	m := tk.NewMount(t, s.Dir)
	stuck := make(chan struct{}, 1000)
	release := hang(t, s.FS, func(op spyfs.Op, name string) bool {
		want, ok := map[string]spyfs.Op{"read": spyfs.Read, "open": spyfs.Open, "lookup": spyfs.Lookup}[name]
		if ok && op == want {
			stuck <- struct{}{}
		}
		return ok && op == want
	})
	s.put("other/f", 1)
	m.Reads("other/f", s.put("other/f", 1<<20))
	for _, name := range []string{"read", "open", "lookup"} {
		reader := tk.Start(t, exec.Command("cat", m.Path(name)))
		<-stuck
		m.Reads("other/"+name+"2", s.put("other/"+name+"2", 1<<20))
		reader.Signal(unix.SIGINT)
		reader.Wait()
	}
	last := tk.Start(t, exec.Command("cat", m.Path("open")))
	m.Signal(unix.SIGTERM)
	tk.Eventually(t, "it is unmounted", func() bool { return !tk.Mounted(t, m.Dir) })
	tk.Equal(t, "exit status of a reader", last.Wait(), 1)
	m.AwaitBlobs(4)
	release() // the kernel lets no process end while a FUSE server holds its request
	tk.Equal(t, "exit status", m.Wait(), 0)
}

func TestChangeDuringAFetchLeavesNoMix(t *testing.T) {
	s := newServer(t, spyfs.Options{WholeSeconds: true})
	old := s.put("f", 8<<20)
	before, err := os.Stat(s.root + "/f")
	tk.Check(t, err)
	m := tk.NewMount(t, s.Dir)
	f := tk.Open(t, m.Path("f"), os.O_RDONLY)
	readAt(t, f, 0, 4096)
	m.AwaitBlobs(1)
	tk.WriteFile(t, s.root+"/f", tk.Bytes(1, len(old)))
	readAt(t, f, 4<<20, 4096)
	tk.Check(t, f.Close())
	m.Stop()
	// The first version comes back, times and all.
	tk.WriteFile(t, s.root+"/f", []byte(old))
	tk.Check(t, os.Chtimes(s.root+"/f", before.ModTime(), before.ModTime()))
	m.Start().Reads("f", old)
}

func TestResourcesLevelOff(t *testing.T) {
	src := tk.Scratch(t)
	data := put(t, src+"/large", 128<<20)
	for i := range 500 {
		put(t, fmt.Sprint(src, "/", i), 1000)
	}
	m := staticMount(t, src, tk.CacheDir(t), "--max-size=64M")
	descriptors := func() int { return len(tk.OpenUnder(t, m.PID(), "/")) }
	idle := descriptors()
	for round := range 4 {
		var files []*os.File
		for i := range 500 {
			small, large := tk.Open(t, m.Path(fmt.Sprint(i)), os.O_RDONLY), tk.Open(t, m.Path("large"), os.O_RDONLY)
			off := (i*7919 + round*104729) * 4096 % (len(data) - 100)
			readAt(t, small, 0, 10)
			tk.Equal(t, "bytes", readAt(t, large, off, 100), data[off:off+100])
			files = append(files, small, large)
		}
		if open := descriptors(); open > idle+2*500+50 {
			t.Fatalf("%d descriptors for 501 files", open)
		}
		for _, f := range files {
			tk.Check(t, f.Close())
		}
	}
	tk.Eventually(t, "the descriptors are closed", func() bool { return descriptors() <= idle+2 })
	if peak, threads := m.PeakMemory(), m.Status("Threads"); peak > 256<<20 || threads > 100 {
		t.Fatalf("%d bytes of memory and %d threads", peak, threads)
	}
}

func TestLowDescriptorLimit(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	total := 0
	for i := range 1500 {
		total += len(s.put(fmt.Sprint(i), 1+i))
	}
	m := (&tk.Mount{T: t, Source: s.Dir, Command: []string{tk.Need(t, "prlimit"), "--nofile=96", tk.StaticBinary(t)}}).Start()
	// On a busy machine commits lag, and a fill that would need one more descriptor is dropped.
	tk.Eventually(t, "a whole pass hits", func() bool {
		before := s.BytesRead()
		tk.Run(t, "diff", "-r", s.root, m.Dir)
		m.Restart()
		return s.BytesRead() == before
	})
	tk.Equal(t, "most files were fetched once", s.BytesRead() < int64(total)*3/2, true)
}

func TestReadersOutliveAReconnectOfSSHFS(t *testing.T) {
	t.Parallel()
	store, dir, sshd := tk.Scratch(t), tk.Scratch(t), tk.NewSSHD(t, 0)
	data := put(t, store+"/f", 20*mib)
	sshd.MountSSHFS(t, store, dir)
	m := tk.NewMount(t, dir)
	f := tk.Open(t, m.Path("f"), os.O_RDONLY)
	readAt(t, f, 0, 10)
	sshd.SetCut(false)
	tk.Eventually(t, "sshfs is back", func() bool { return exists(dir + "/f") })
	tk.Equal(t, "a miss", readAt(t, f, 10*mib, 10), data[10*mib:][:10])
	m.Reads("f", data)
}
