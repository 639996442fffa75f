package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

func TestTreeOverSSHFS(t *testing.T) {
	tk.Slow(t)
	tk.NeedRoot(t) // for a scratch filesystem of its own
	served := tk.Scratch(t)
	tk.Shell(t, served, `cp -rL "$(go env GOROOT)/src" src; head -c 1G /dev/urandom >large; find . -exec touch -d '1 hour ago' {} +`)
	sshfs := tk.NewSSHFS(t, served)
	m := (&tk.Mount{T: t, Source: sshfs.Dir, Command: []string{tk.StaticBinary(t)}}).Start()

	tk.Run(t, "diff", "-r", served, m.Dir)
	cold := sshfs.BytesRead()
	if size := int64(1 << 30); cold < size {
		t.Fatalf("the cold pass read only %d bytes", cold)
	}
	tk.Run(t, "diff", "-r", served, m.Dir)
	tk.Equal(t, "bytes read when warm", sshfs.BytesRead()-cold, 0)

	m.Stop()
	sshfs.Unmount()
	sshfs.Mount() // with other inode numbers
	m.Start()
	tk.Run(t, "diff", "-r", served, m.Dir)
	tk.Equal(t, "bytes read after a restart", sshfs.BytesRead()-cold, 0)
}

func TestEveryKindOfRead(t *testing.T) {
	src := tk.Scratch(t)
	data := put(t, src+"/dir/file", 3*granule+7)
	tk.Shell(t, src, `cp "$(type -P echo)" echo; ln -s dir/file link; ln -s /no/such dangling; ln dir/file hard
		mkfifo fifo; : >empty; chmod 640 empty; echo >$'odd\n\xff name'`)
	hasXattrs := xattr.Set(src+"/dir/file", "user.colour", []byte("blue")) == nil
	m := tk.NewMount(t, src)
	for range 3 { // cold, warm, and after a restart
		const list = `find . -printf '%p %y %m %s %T@ %U %G %n %i %l\n' | sort`
		tk.Equal(t, "tree", tk.Shell(t, m.Dir, list), tk.Shell(t, src, list))
		tk.SameBytes(t, "mapping", mapped(t, m.Path("dir/file"), len(data)), []byte(data))
		m.Reads("link", data)
		m.Reads("hard", data)
		m.Reads("empty", "")
		tk.Equal(t, "output", tk.Shell(t, m.Dir, "./echo hello"), "hello\n")
		const statfs = `stat -f -c '%b %S %l' .`
		tk.Equal(t, "statfs", tk.Shell(t, m.Dir, statfs), tk.Shell(t, src, statfs))
		if hasXattrs {
			tk.Contains(t, tk.Run(t, "getfattr", "-d", m.Path("dir/file")), `user.colour="blue"`)
		}
		m.Restart()
	}
}

func TestEveryOpenAsksTheSource(t *testing.T) {
	src := tk.Scratch(t)
	m := tk.NewMount(t, src)
	for i := range 20 {
		text := fmt.Sprint(strings.Repeat("x", i%3), i%10)
		tk.WriteFile(t, src+"/f", []byte(text))
		m.Reads("f", text)
		m.Reads("f", text)
	}
	tk.Check(t, os.Remove(src+"/f"))
	_, err := os.Open(m.Path("f"))
	tk.Is(t, err, unix.ENOENT)
}

func TestStaggeredReadersFetchOnce(t *testing.T) {
	s := newServer(t, spyfs.Options{Delay: time.Millisecond})
	data := s.put("f", 24<<20+5)
	m := tk.NewMount(t, s.Dir)
	s.fetches(len(data), func() {
		var readers sync.WaitGroup
		for i := range 32 {
			readers.Go(func() {
				time.Sleep(time.Duration(i) * 5 * time.Millisecond)
				if got, err := os.ReadFile(m.Path("f")); err != nil || string(got) != data {
					t.Errorf("reader %d got %d bytes that are not the file: %v", i, len(got), err)
				}
			})
		}
		readers.Wait()
	})
}

func TestPeekThenReadAll(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	m := tk.NewMount(t, s.Dir)
	for i := range 10 {
		name := fmt.Sprint("f", i)
		data := s.put(name, 3<<20)
		s.fetches(len(data), func() {
			f := tk.Open(t, m.Path(name), os.O_RDONLY)
			tk.Equal(t, "start", readAt(t, f, 0, 8), data[:8])
			tk.Check(t, f.Close())
			m.Reads(name, data)
		})
	}
}

func TestLoneReadFetchesLittle(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	data := s.put("f", 32<<20)
	m := tk.NewMount(t, s.Dir)
	for _, off := range []int{0, 9<<20 - 2048} {
		before := s.BytesRead()
		f := tk.Open(t, m.Path("f"), os.O_RDONLY)
		tk.Equal(t, "bytes", readAt(t, f, off, 4096), data[off:off+4096])
		tk.Check(t, f.Close())
		m.Restart()
		if fetched := s.BytesRead() - before; fetched == 0 || fetched > 1<<20 {
			t.Fatalf("4 KiB at %d fetched %d bytes", off, fetched)
		}
	}
}

func TestZerosAreFetchedOnce(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	zeros := make([]byte, 4*granule)
	tk.WriteFile(t, s.root+"/f", zeros)
	m := tk.NewMount(t, s.Dir)
	s.fetches(len(zeros), func() {
		m.Reads("f", string(zeros))
		m.Restart()
		m.Reads("f", string(zeros))
	})
}

func TestSignalsFailNoReader(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	data := s.put("f", 1000)
	m := tk.NewMount(t, s.Dir)
	release := make(chan struct{})
	s.SetHook(func(op spyfs.Op, _ string) syscall.Errno {
		if op == spyfs.Read {
			<-release
		}
		return 0
	})
	var readers sync.WaitGroup
	var tids [2]atomic.Int64
	for i, flags := range []int{unix.O_DIRECT, 0} { // only the first kind waits interruptibly
		f := tk.Open(t, m.Path("f"), os.O_RDONLY|flags)
		readers.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			tids[i].Store(int64(unix.Gettid()))
			if got := readAt(t, f, 0, 4096); got != data {
				t.Errorf("reader %d got %d bytes", i, len(got))
			}
		})
	}
	tk.Eventually(t, "the fetch has begun", func() bool { return s.Count(spyfs.Read) > 0 && tids[0].Load()*tids[1].Load() != 0 })
	killed := tk.Start(t, exec.Command("dd", "if="+m.Path("f"), "iflag=direct", "of=/dev/null"))
	for range 30 {
		for i := range tids {
			tk.Check(t, unix.Tgkill(os.Getpid(), int(tids[i].Load()), unix.SIGURG))
		}
		time.Sleep(5 * time.Millisecond)
	}
	killed.Kill()
	close(release)
	readers.Wait()
	tk.Equal(t, "bytes fetched", s.BytesRead(), 1000)
}

func TestPassthroughReadsWithoutUs(t *testing.T) {
	src := tk.Scratch(t)
	data := put(t, src+"/f", 2<<20)
	m := tk.NewMount(t, src, "--passthrough")
	m.Reads("f", data)
	m.Restart()
	f := tk.Open(t, m.Path("f"), os.O_RDONLY)
	fd := int(f.Fd())
	whileStopped(t, m, func() {
		got := make([]byte, len(data))
		if _, err := unix.Pread(fd, got, 0); err != nil || string(got) != data {
			t.Errorf("wrong bytes: %v", err)
		}
	})
}

func TestPageCacheIsKeptWithoutPassthrough(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	data := s.put("f", 2<<20)
	m := tk.NewMount(t, s.Dir, "--passthrough=false")
	tk.Contains(t, m.Output(), "passthrough off")
	resident := func() string { return strings.TrimSpace(tk.Run(t, "fincore", "-nbo", "RES", m.Path("f"))) }
	s.fetches(len(data), func() {
		m.Reads("f", data)
		tk.Equal(t, "bytes in the page cache after another open", resident(), fmt.Sprint(len(data)))
		dropPages(t, m.Path("f"))
		tk.Equal(t, "bytes in the page cache", resident(), "0")
		m.Reads("f", data) // spliced
	})
}

func TestWholeSecondSource(t *testing.T) {
	s := newServer(t, spyfs.Options{WholeSeconds: true})
	m := tk.NewMount(t, s.Dir)
	now := time.Now()
	for _, text := range []string{"one", "two", "six"} {
		tk.WriteFile(t, s.root+"/f", []byte(text))
		tk.Check(t, os.Chtimes(s.root+"/f", now, now.Add(time.Hour)))
		m.Reads("f", text)
		m.Restart()
	}
	tk.Eventually(t, "the file has settled and is cached", func() bool {
		before := s.BytesRead()
		m.Reads("f", "six")
		return s.BytesRead() == before
	})
}

func TestNothingResolvesOutsideTheSource(t *testing.T) {
	src, outside := tk.Scratch(t), tk.Scratch(t)
	tk.WriteFile(t, src+"/dir/known", []byte("inside"))
	tk.WriteFile(t, outside+"/known", []byte("secret"))
	tk.WriteFile(t, outside+"/other", []byte("secret"))
	m := tk.NewMount(t, src)
	m.Reads("dir/known", "inside")
	dir := tk.Open(t, m.Path("dir"), os.O_RDONLY)
	tk.Shell(t, src, "mv dir gone; ln -s "+outside+" dir")
	fd, err := unix.Openat(int(dir.Fd()), "known", unix.O_RDONLY, 0)
	tk.Check(t, err)
	known := os.NewFile(uintptr(fd), "known")
	defer known.Close()
	tk.Equal(t, "content", readAt(t, known, 0, 100), "inside")
	_, err = unix.Openat(int(dir.Fd()), "other", unix.O_RDONLY, 0)
	tk.Is(t, err, unix.ENOENT)
	names, err := dir.Readdirnames(-1)
	tk.Check(t, err)
	tk.Equal(t, "names", strings.Join(names, " "), "known")
}
