package e2e

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

func TestADescriptorStaysWithItsFile(t *testing.T) {
	tell(t, writableBackends, map[string]func(*testing.T, clients){
		"calls": callsAfterARotation, "xattrs": xattrsWithoutAName, "openat": openatAfterARename, "cached": cachedThenRotated,
	})
}

func callsAfterARotation(t *testing.T, c clients) {
	if c.name == overSSHFS.name {
		return // it makes these calls by path itself
	}
	f := tk.Open(t, c.a.Path("log"), os.O_RDWR|os.O_CREATE)
	writeAt(t, f, 0, "ours")
	tk.Shell(t, c.store, "mv log log.1; echo -n other >log; chmod 644 log; touch -d @2000 log")
	for _, mode := range []os.FileMode{0o600, 0o640} { // before and after the mount has seen the other
		tk.Check(t, f.Chmod(mode))
		tk.Check(t, f.Truncate(3))
		tk.Check(t, unix.Futimes(int(f.Fd()), []unix.Timeval{{Sec: 1000}, {Sec: 1000}}))
		tk.Equal(t, "the store", tk.Shell(t, c.store, "stat -c '%n %a %Y %s' log*"), fmt.Sprintf("log 644 2000 5\nlog.1 %o 1000 3\n", mode))
		c.a.Reads("log", "other")
	}
}

func xattrsWithoutAName(t *testing.T, c clients) {
	if c.weak || unix.Setxattr(c.store, "user.probe", nil, 0) != nil {
		return
	}
	for name, lose := range map[string]string{"moved": "mv moved old; touch moved", "deleted": "rm " + c.a.Path("deleted") + "; touch deleted"} {
		fd := int(tk.Open(t, c.a.Path(name), os.O_RDWR|os.O_CREATE).Fd())
		tk.Shell(t, c.store, lose)
		tk.Check(t, unix.Fsetxattr(fd, "user.k", []byte("v"), 0))
		list := make([]byte, 100)
		n, err := unix.Flistxattr(fd, list)
		tk.Check(t, err)
		tk.Contains(t, string(list[:n]), "user.k")
		_, err = unix.Getxattr(c.store+"/"+name, "user.k", nil)
		tk.Is(t, err, unix.ENODATA)
	}
}

func openatAfterARename(t *testing.T, c clients) {
	want := put(t, c.store+"/d/f", 10)
	dir, err := os.OpenRoot(c.a.Path("d"))
	tk.Check(t, err)
	defer dir.Close()
	if c.weak { // their folders are known by path, so only our own rename can be followed
		tk.Check(t, os.Rename(c.a.Path("d"), c.a.Path("moved")))
	} else {
		tk.Check(t, os.Rename(c.store+"/d", c.store+"/moved"))
	}
	other := put(t, c.store+"/d/f", 20)
	for _, name := range []string{"before", "after"} {
		got, err := dir.ReadFile("f")
		tk.Check(t, err)
		tk.SameBytes(t, "f in the open folder", got, []byte(want))
		tk.Check(t, dir.WriteFile(name, nil, 0o644))
		c.a.Reads("d/f", other)
	}
	c.a.Lists("moved", "after", "before", "f")
	c.a.Lists("d", "f")
}

// cachedThenRotated reads on in a file that was cached whole at its open, and is no longer.
func cachedThenRotated(t *testing.T, c clients) {
	data, f := c.warm(t, "log", 8*granule)
	readAt(t, f, 0, 10)
	appendTo(t, c.store+"/log", "more")
	c.a.Reads("log", data+"more")
	tk.MustCLI(t, "evict", c.a.Path("log"))
	tk.Check(t, os.Rename(c.store+"/log", c.store+"/log.1"))
	isMissing(t, c.a.Path("log"))
	tk.Equal(t, "what the descriptor reads", readAt(t, f, 6*granule, 10), data[6*granule:][:10])
}

func TestAFileKeepsItsInode(t *testing.T) {
	tell(t, writableBackends, map[string]func(*testing.T, clients){
		"inotify": inotifyBesideAReader, "mapping": storeReachesAReader, "bind": bindMounts, "lock": oneExclusiveLock,
		"lock-refreshes": lockRefreshes,
	})
}

// touch changes a file's times in the store, and has the mount notice.
func (c clients) touch(t *testing.T, name, data string) {
	t.Helper()
	tk.Shell(t, c.store, "touch -d 2020-01-01 "+name)
	c.a.Reads(name, data)
}

func inotifyBesideAReader(t *testing.T, c clients) {
	data, reader := c.warm(t, "f", 8192)
	watch, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	tk.Check(t, err)
	defer unix.Close(watch)
	_, err = unix.InotifyAddWatch(watch, c.a.Path("f"), unix.IN_MODIFY)
	tk.Check(t, err)
	c.touch(t, "f", data)
	appendTo(t, c.a.Path("f"), "x")
	_, err = unix.Read(watch, make([]byte, 100))
	tk.Check(t, err)
	path, err := os.Readlink(fmt.Sprint("/proc/self/fd/", reader.Fd()))
	tk.Check(t, err)
	tk.Equal(t, "the reader's path", path, c.a.Path("f"))
}

func storeReachesAReader(t *testing.T, c clients) {
	_, reader := c.warm(t, "f", 8192)
	pages, err := unix.Mmap(int(tk.Open(t, c.a.Path("f"), os.O_RDWR).Fd()), 0, 8192, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	tk.Check(t, err)
	defer unix.Munmap(pages)
	tk.Check(t, unix.Madvise(pages, unix.MADV_POPULATE_WRITE))
	copy(pages, "stored")
	tk.Equal(t, "what the reader sees", readAt(t, reader, 0, 6), "stored")
}

func bindMounts(t *testing.T, c clients) {
	tk.NeedRoot(t)
	data, _ := c.warm(t, "f", 100)
	bound := tk.Scratch(t) + "/bound"
	tk.WriteFile(t, bound, nil)
	tk.Check(t, unix.Mount(c.a.Path("f"), bound, "", unix.MS_BIND, ""))
	c.touch(t, "f", data)
	appendTo(t, bound, "more")
	c.a.Reads("f", data+"more")

	under, _ := c.warm(t, "under", 100)
	tk.Check(t, os.Link(c.a.Path("under"), c.a.Path("link")))
	tk.Check(t, unix.Mount(bound, c.a.Path("under"), "", unix.MS_BIND, ""))
	defer tk.Unmount(t, c.a.Path("under"))
	if !c.weak {
		c.touch(t, "link", under)
	}
	c.a.Reads("under", data+"more")
}

func oneExclusiveLock(t *testing.T, c clients) {
	data, holder := c.warm(t, "f", 100_000)
	tk.Check(t, unix.Flock(int(holder.Fd()), unix.LOCK_EX))
	for _, change := range []func(){func() {}, func() { c.touch(t, "f", data) }, func() { appendTo(t, c.a.Path("f"), "x") }} {
		change()
		for _, flags := range []int{os.O_RDONLY, os.O_RDWR} {
			tk.Is(t, unix.Flock(int(tk.Open(t, c.a.Path("f"), flags).Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EAGAIN)
		}
	}
}

func lockRefreshes(t *testing.T, c clients) {
	data, reader := c.warm(t, "f", 20_000)
	for _, text := range []string{"one", "two"} {
		readsAs(t, reader, c.a.Dir, data)
		writer := tk.Open(t, c.store+"/f", os.O_WRONLY)
		writeAt(t, writer, 100, text)
		writeAt(t, writer, len(data), text)
		data = data[:100] + text + data[103:] + text
		tk.Check(t, unix.FcntlFlock(reader.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_RDLCK}))
		readsAs(t, reader, c.a.Dir, data)
		tk.Check(t, unix.FcntlFlock(reader.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_UNLCK}))
	}
}

func TestReadOnlySQLiteSeesEachCommit(t *testing.T) {
	store := tk.Scratch(t)
	tk.Run(t, tk.Need(t, "sqlite3"), store+"/db", "create table t(n); insert into t values (randomblob(900000))")
	m := tk.NewMount(t, store, "--cache=always")
	tk.MustCLI(t, "warm", m.Dir)
	cmd := exec.Command("sqlite3", "-readonly", m.Path("db"))
	queries, err := cmd.StdinPipe()
	tk.Check(t, err)
	reader := tk.Start(t, cmd)
	for rows := 1; rows < 4; rows++ {
		_, err := io.WriteString(queries, "select 'rows', count(*) from t;\n")
		tk.Check(t, err)
		reader.Await(fmt.Sprint("rows|", rows))
		tk.Run(t, "sqlite3", "-cmd", ".timeout 60000", store+"/db", "insert into t values (randomblob(9000))")
	}
}

func TestInodeNumbersLast(t *testing.T) {
	tk.NeedRoot(t)
	for _, via := range writableBackends {
		t.Run(via.name, func(t *testing.T) {
			t.Parallel()
			store := tk.Scratch(t)
			tk.Shell(t, store, "mkdir -p d/e; touch d/f d/e/g h")
			m := via.mount(t, store, "--attr-timeout=0", "--entry-timeout=0", "--dir-entry-timeout=0")
			numbers := func(names string) string { return tk.Shell(t, m.Dir, "stat -c %i "+names) }
			want := numbers("d d/f d/e/g h")
			tk.Equal(t, "how many differ", tk.Shell(t, m.Dir, "find . -printf '%i\n' | sort -u | wc -l"), "6\n")

			held := tk.Open(t, m.Path("d/f"), os.O_RDONLY)
			tk.Shell(t, store, "echo more >>d/f")
			if via.name == overSSHFS.name { // a remount trims the kernel's names, and sshfs then gives new numbers
				tk.Check(t, unix.Mount("", m.Source, "", unix.MS_REMOUNT|unix.MS_NOSUID|unix.MS_NODEV, ""))
			}
			tk.Equal(t, "after a change", numbers("d d/f d/e/g h"), want)
			tk.Check(t, held.Close())

			tk.Shell(t, m.Dir, "mv d moved; mv h moved/h; touch h")
			tk.Equal(t, "after renames", numbers("moved moved/f moved/e/g moved/h"), want)
			fresh := numbers("h")
			m.Restart()
			tk.Equal(t, "after a remount", numbers("h moved moved/f moved/e/g moved/h"), fresh+want)
			tk.Equal(t, "how many differ", tk.Shell(t, m.Dir, "find . -printf '%i\n' | sort -u | wc -l"), "7\n")
		})
	}
}

func TestWarmBesideRenames(t *testing.T) {
	s := newServer(t, spyfs.Options{Delay: 200 * time.Microsecond})
	for i := range 150 {
		s.put(fmt.Sprint("top/a/b/", i%10, "/", i), 100)
	}
	m := tk.NewMount(t, s.Dir)
	mover := tk.Start(t, exec.Command("bash", "-ec", `until [ -e "$1/stop" ]; do mv "$0/top" "$0/away"; mv "$0/away" "$0/top"; done`, m.Dir, s.root))
	for range 8 {
		tk.CLI(t, "warm", m.Dir) // it may miss files, but must end
	}
	tk.WriteFile(t, s.root+"/stop", nil)
	tk.Equal(t, "exit status of the renames", mover.Wait(), 0)
	tk.MustCLI(t, "warm", m.Dir)
	s.fetches(0, func() { tk.Shell(t, m.Dir, "cat top/a/b/*/* >/dev/null") })
}

func TestLocksOnAFileThatItsModeCloses(t *testing.T) {
	src := tk.Scratch(t)
	m := &tk.Mount{T: t, Source: src}
	if os.Geteuid() == 0 {
		m.Command = []string{tk.Need(t, "setpriv"), "--bounding-set=-dac_override", tk.Binary(t)}
	}
	f, err := os.OpenFile(m.Start().Path("f"), os.O_RDWR|os.O_CREATE, 0o444)
	tk.Check(t, err)
	defer f.Close()
	tk.Check(t, unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
}

func TestGetLockNamesTheHolder(t *testing.T) {
	m := tk.NewMount(t, tk.Scratch(t))
	held, asking := tk.Open(t, m.Path("f"), os.O_RDWR|os.O_CREATE), tk.Open(t, m.Path("f"), os.O_RDWR)
	tk.Check(t, unix.FcntlFlock(held.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 5, Len: 10}))
	lock := unix.Flock_t{Type: unix.F_RDLCK}
	tk.Check(t, unix.FcntlFlock(asking.Fd(), unix.F_GETLK, &lock))
	tk.Equal(t, "the lock in the way", lock, unix.Flock_t{Type: unix.F_WRLCK, Start: 5, Len: 10, Pid: int32(os.Getpid())})
}
