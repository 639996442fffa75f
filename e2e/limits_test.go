package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

func statfs(t *testing.T, dir string) (st unix.Statfs_t) {
	t.Helper()
	if err := unix.Statfs(dir, &st); err != nil {
		t.Error(err)
	}
	return st
}

// lowest returns the least free blocks and inodes seen while action runs.
func lowest(t *testing.T, dir string, action func()) (blocks, files uint64) {
	t.Helper()
	stop, done := make(chan struct{}), make(chan struct{})
	blocks, files = ^uint64(0), ^uint64(0)
	go func() {
		defer close(done)
		for {
			st := statfs(t, dir)
			blocks, files = min(blocks, st.Bavail), min(files, st.Ffree)
			select {
			case <-stop:
				return
			case <-time.After(time.Millisecond):
			}
		}
	}()
	defer func() {
		close(stop)
		<-done
	}()
	action()
	return
}

func ctl(t *testing.T, cacheDir string, commands ...string) string {
	t.Helper()
	return tk.MustCLI(t, append([]string{"ctl", "--cache-dir", cacheDir}, commands...)...)
}

func staticMount(t *testing.T, source, cacheDir string, flags ...string) *tk.Mount {
	t.Helper()
	return (&tk.Mount{T: t, Source: source, CacheDir: cacheDir, Flags: flags, Command: []string{tk.StaticBinary(t)}}).Start()
}

// newFileHits checks that a new file is fetched once for two reads.
func newFileHits(s *server, m *tk.Mount, size int) {
	s.t.Helper()
	data := s.put("new", size)
	s.fetches(size, func() {
		m.Reads("new", data)
		tk.Eventually(s.t, "it is committed", func() bool {
			return strings.Contains(strings.Join(tk.Blobs(s.t, m.CacheDir), " ")+" ", "/Dnew ")
		})
		m.Restart()
		m.Reads("new", data)
	})
}

// settlesAboveRun reads more until a round of culling has ended above brun. Free
// space may rest anywhere above bcull, where none starts.
func settlesAboveRun(t *testing.T, isAbove func() bool, readMore func(i int)) {
	t.Helper()
	i := 0
	tk.Eventually(t, "free space is back above the run limit", func() bool {
		if i++; i%10 == 0 {
			readMore(i)
		}
		return isAbove()
	})
}

func TestBlockLimitsOnRealFilesystems(t *testing.T) {
	const capacity, fileSize = 320 << 20, 8 << 20
	for _, fstype := range []string{"ext4", "xfs", "btrfs"} {
		t.Run(fstype, func(t *testing.T) {
			loop, src := tk.NewLoop(t, fstype, capacity), tk.Scratch(t)
			put(t, src+"/data", fileSize)
			m := staticMount(t, src, loop.Dir+"/root")
			ctl(t, m.CacheDir, "brun 30%", "bcull 20%", "bstop 10%")
			read := func(name string, size int) {
				defer time.Sleep(20 * time.Millisecond) // so that not all of it fits in one commit
				tk.Shell(t, src, fmt.Sprintf("head -c %d data >%[2]s; cmp %[2]s %s; rm %[2]s", size, name, m.Path(name)))
			}
			total := statfs(t, loop.Dir).Blocks
			low, _ := lowest(t, loop.Dir, func() {
				for i := range 3 * capacity / fileSize {
					read(fmt.Sprint("f", i), fileSize)
				}
			})
			if low < total/100*10 || low > total/100*30 {
				t.Errorf("free space fell to %d of %d blocks", low, total)
			}
			settlesAboveRun(t, func() bool { return statfs(t, loop.Dir).Bavail >= total/100*30 },
				func(i int) { read(fmt.Sprint("g", i), 1<<20) })
			if left := len(tk.Blobs(t, m.CacheDir)); left < 5 {
				t.Errorf("culling left only %d blobs", left)
			}
		})
	}
}

func TestInodeLimitsOnRealFilesystems(t *testing.T) {
	for fstype, options := range map[string][]string{"ext4": {"-N", "2000"}, "xfs": {"-i", "maxpct=1,size=2048"}} {
		t.Run(fstype, func(t *testing.T) {
			loop, src := tk.NewLoop(t, fstype, 320<<20, options...), tk.Scratch(t)
			m := staticMount(t, src, loop.Dir+"/root")
			ctl(t, m.CacheDir, "frun 30%", "fcull 20%", "fstop 10%")
			total := statfs(t, loop.Dir).Files
			for i := range 3 * total {
				tk.WriteFile(t, fmt.Sprint(src, "/many/", i), fmt.Append(nil, i))
			}
			_, low := lowest(t, loop.Dir, func() { tk.Run(t, "diff", "-r", src, m.Dir) })
			if low < total/100*10 || low > total/100*30 {
				t.Errorf("free inodes fell to %d of %d", low, total)
			}
			settlesAboveRun(t, func() bool { return statfs(t, loop.Dir).Ffree >= total/100*30 },
				func(i int) { m.Reads(fmt.Sprint("more", i), put(t, fmt.Sprint(src, "/more", i), 1)) })
		})
	}
}

// capLoop returns a filesystem whose statfs shows each block once. With delayed allocation,
// ext4 counts one twice for a moment as it is written back.
func capLoop(t *testing.T) *tk.Loop {
	t.Helper()
	loop := tk.NewLoop(t, "ext4", 512<<20, "-b", "4096")
	loop.Unmount()
	tk.Run(t, "mount", "-o", "loop,nodelalloc", loop.Image, loop.Dir)
	return loop
}

// peakUse returns the most that was in use during action, by statfs, and checks that against the cap.
func peakUse(t *testing.T, loop *tk.Loop, empty unix.Statfs_t, size int64, action func()) int64 {
	t.Helper()
	low, _ := lowest(t, loop.Dir, action)
	const ownFiles = 32 << 10 // the root's small files, which the cap leaves out
	peak := int64(empty.Bavail-low) * int64(empty.Bsize)
	if peak > size+ownFiles {
		t.Fatalf("use peaked at %d bytes under a cap of %d", peak, size)
	}
	return peak
}

func TestOneHandleLargerThanTheCap(t *testing.T) {
	const size = 32 << 20
	loop, s := capLoop(t), newServer(t, spyfs.Options{})
	data, empty := s.put("f", 5*size), statfs(t, loop.Dir)
	m := (&tk.Mount{T: t, Source: s.Dir, CacheDir: loop.Dir + "/root", Flags: []string{"--max-size", "32M"}}).Start()
	peak := peakUse(t, loop, empty, size, func() {
		m.Reads("f", data)
		// What cannot be stored is kept only until it seems read, and the kernel's reads can overtake each other.
		tk.Equal(t, "little was fetched twice", s.BytesRead() < int64(len(data))*105/100, true)
		newFileHits(s, m, 4<<20)
	})
	tk.Equal(t, "the cache has filled", peak > size*3/4, true)
}

// A busy machine drops fills, so this reads for as long as it takes.
func TestTinyFilesUnderACap(t *testing.T) {
	const size, folders, perFolder = 20 << 20, 4, 1000
	loop, src := capLoop(t), tk.Scratch(t)
	empty := statfs(t, loop.Dir)
	m := staticMount(t, src, loop.Dir+"/root", "--max-size", "20MiB")
	for batch, whileFull := 0, 0; whileFull < 3; batch++ {
		if batch == 100 {
			t.Fatal("the cache has not filled")
		}
		dir := fmt.Sprint("/", batch)
		for i := range folders * perFolder {
			tk.WriteFile(t, fmt.Sprint(src, dir, "/", i%folders, "/", i), []byte{byte(i)})
		}
		read := func() { tk.Shell(t, src+dir, "ls | xargs -P4 -I{} diff -r {} "+m.Dir+dir+"/{}") }
		if peakUse(t, loop, empty, size, read) > size*85/100 {
			whileFull++
		}
	}
}

// isAsleep checks that a process does no more than look at the free space now and then.
func isAsleep(t *testing.T, p *tk.Process) {
	t.Helper()
	tk.Eventually(t, "it sleeps", func() bool {
		before := p.Calls()
		time.Sleep(time.Second)
		return p.Calls()-before < 10
	})
}

func TestOtherProgramsFillTheDisk(t *testing.T) {
	loop, s := tk.NewLoop(t, "ext4", 128<<20), newServer(t, spyfs.Options{})
	m := (&tk.Mount{T: t, Source: s.Dir, CacheDir: loop.Dir + "/root"}).Start()
	m.Reads("old", s.put("old", 100_000))
	m.AwaitBlobs(1)
	isAsleep(t, m.Process)

	st := statfs(t, loop.Dir)
	tk.Run(t, "fallocate", "-l", fmt.Sprint(int64(st.Bavail-st.Blocks/200)*int64(st.Bsize)), loop.Dir+"/other")
	m.AwaitBlobs(0)
	m.Await("over its limits")
	data := s.put("f", 1<<20)
	m.Reads("f", data)
	isAsleep(t, m.Process)
	tk.Equal(t, "lines logged", strings.Count(m.Output(), "\n")-1, 1)
	tk.Equal(t, "blobs below bstop", len(tk.Blobs(t, m.CacheDir)), 0)
	tk.Contains(t, ctl(t, m.CacheDir), "cull=1")

	tk.Check(t, os.Remove(loop.Dir+"/other"))
	newFileHits(s, m, 1<<20)
}

func TestFullCopyOnWriteDiskIsCulled(t *testing.T) {
	loop, src := tk.NewLoop(t, "btrfs", 320<<20), tk.Scratch(t)
	m := staticMount(t, src, loop.Dir+"/root")
	m.Reads("f", put(t, src+"/f", 32<<20))
	m.Stop()
	tk.Shell(t, loop.Dir, "cat /dev/zero >other || true; sync -f .; cat /dev/zero >>other || true; sync -f .")
	m.Start().AwaitBlobs(0)
}

func TestStatfsWithoutFigures(t *testing.T) {
	tk.NeedRoot(t)
	dir, s := tk.CacheDir(t), newServer(t, spyfs.Options{})
	tk.Check(t, os.Mkdir(dir, 0o700))
	tk.Check(t, unix.Mount("none", dir, "tmpfs", 0, "size=0,nr_inodes=0"))
	st := statfs(t, dir)
	tk.Equal(t, "blocks and inodes that statfs shows", st.Blocks+st.Files, 0)
	newFileHits(s, (&tk.Mount{T: t, Source: s.Dir, CacheDir: dir}).Start(), 1<<20)
}

func TestMountsShareARootAndTheRoleSurvivesAKill(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	first := tk.NewMount(t, tk.Scratch(t), "--max-size", "16M")
	second := (&tk.Mount{T: t, Source: s.Dir, CacheDir: first.CacheDir, Flags: first.Flags}).Start()
	fill := func(prefix string) {
		for i := range 24 {
			second.Reads(fmt.Sprint(prefix, i), s.put(fmt.Sprint(prefix, i), 2<<20))
			if used := tk.Allocated(t, first.CacheDir); used > 16<<20 {
				t.Fatalf("%d bytes are used", used)
			}
		}
	}
	fill("a")
	first.Kill()
	fill("b")
	tk.Contains(t, ctl(t, first.CacheDir), "brun=")
	newFileHits(s, second, 2<<20)
}
