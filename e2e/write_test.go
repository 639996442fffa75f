package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

func TestPosix(t *testing.T) {
	for _, mode := range []string{"auto", "none"} {
		m := tk.NewMount(t, tk.ScratchWithXattrs(t), closeToOpen[mode]...)
		for name, test := range posixtest.All {
			// docs/semantics.md explains these two.
			if name == "FcntlFlockLocksFile" || name == "Tmpfile" {
				continue
			}
			t.Run(mode+"/"+name, func(t *testing.T) {
				tk.Check(t, os.Mkdir(m.Path(name), 0o755))
				test(t, m.Path(name))
			})
		}
	}
}

func TestEveryKindOfChangeReachesTheSource(t *testing.T) {
	tk.NeedRoot(t)
	const script = `umask 027; mkdir d; echo one >d/f; echo two >>d/f; ln d/f hard; ln -s d/f soft; mkfifo fifo; mknod null c 1 3
		truncate -s 6 hard; fallocate -l 9000 big; fallocate -p -o 0 -l 4096 big; chmod 604 big; chown -h 12:34 soft big
		setfattr -n user.a -v 1 big; setfattr -n user.b -v 2 big; setfattr -x user.a big; sync d d/f
		dd if=/dev/zero of=direct bs=4096 count=3 oflag=direct,sync status=none; mkdir gone; rmdir gone; : >gone; rm gone; mv d e
		find . -exec touch -h -d '2001-02-03 04:05:06.7' {} +`
	const list = `find . -printf '%p %y %m %s %T@ %U %G %n %l\n' | sort; getfattr -d big; stat -c %t:%T null; cat e/f big direct | md5sum`
	src, model := tk.ScratchWithXattrs(t), tk.ScratchWithXattrs(t)
	m := tk.NewMount(t, src)
	tk.Shell(t, model, script)
	tk.Shell(t, m.Dir, script)
	tk.Equal(t, "the source", tk.Shell(t, src, list), tk.Shell(t, model, list))
	tk.Equal(t, "the mount", tk.Shell(t, m.Dir, list), tk.Shell(t, model, list))
	tk.Contains(t, tk.Run(t, "findmnt", "-no", "OPTIONS", m.Dir), "nosuid", "nodev")
}

func TestWrittenDataIsCached(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	m := tk.NewMount(t, s.Dir)
	data := string(tk.Bytes(1, 5<<20+3))
	s.fetches(0, func() {
		m.Write("d/f", data)
		appendTo(t, m.Path("d/f"), "end")
		f := tk.Open(t, m.Path("d/f"), os.O_WRONLY)
		writeAt(t, f, 1000, "middle")
		tk.Check(t, f.Close())
		data = data[:1000] + "middle" + data[1006:] + "end"
		m.Restart()
		m.Reads("d/f", data)
		tk.Shell(t, m.Dir, "chmod 600 d/f; touch -d 2020-01-01T00:00:00.5 d/f; mv d/f g; ln g h; rm g; truncate -s 1M h")
		m.Restart()
		m.Reads("h", data[:1<<20])
	})
	m.AwaitBlobs(1)
	tk.Check(t, os.Remove(m.Path("h")))
	m.AwaitBlobs(0)
}

func TestRenameKeepsCachedData(t *testing.T) {
	store := tk.Scratch(t)
	data := put(t, store+"/f", 1<<20)
	sshfs := tk.NewSSHFS(t, store)
	m := tk.NewMount(t, sshfs.Dir)
	m.Reads("f", data)
	m.Restart()
	tk.Check(t, os.Rename(m.Path("f"), m.Path("g")))
	m.Restart()
	m.Reads("g", data)
	tk.Equal(t, "bytes read", sshfs.BytesRead(), 1<<20)
}

func TestSourceErrorsReachTheWriter(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	m := tk.NewMount(t, s.Dir)
	for failing, call := range map[spyfs.Op]func(*os.File) error{
		spyfs.Write: func(f *os.File) error { _, err := f.WriteAt([]byte("lost"), 0); return err },
		spyfs.Fsync: (*os.File).Sync,
		spyfs.Flush: (*os.File).Close,
	} {
		name := fmt.Sprint(failing)
		f := tk.Open(t, m.Path(name), os.O_RDWR|os.O_CREATE)
		writeAt(t, f, 0, "kept")
		s.SetHook(func(op spyfs.Op, _ string) syscall.Errno {
			if op == failing {
				return unix.EDQUOT
			}
			return 0
		})
		tk.Is(t, call(f), unix.EDQUOT)
		s.SetHook(nil)
		s.fetches(4, func() { m.Reads(name, "kept") })
	}
}

// The kernel drops a file's pages when it learns of a new mtime, even one whose write is still on its way.
func TestReadThatCrossesAWrite(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	page := os.Getpagesize()
	old, written := s.put("f", 2*page), strings.Repeat("n", page)
	m := tk.NewMount(t, s.Dir, "--attr-timeout", "1h")
	m.Reads("f", old)
	m.AwaitBlobs(1) // or the read would have to go to the source, from within a request to that
	writer, reader := tk.Open(t, m.Path("f"), os.O_WRONLY), tk.Open(t, m.Path("f"), os.O_RDONLY)
	writeAt(t, writer, page, written)
	first, err := os.Stat(s.root + "/f")
	tk.Check(t, err)
	var crossing atomic.Pointer[string]
	var crossed atomic.Bool
	s.SetHook(func(op spyfs.Op, _ string) syscall.Errno {
		switch {
		case op != spyfs.GetAttr:
		case !crossed.Swap(true): // the stat before the second write
			crossing.Store(new(readAt(t, reader, 0, page)))
		case os.Chtimes(s.root+"/f", time.Time{}, first.ModTime()) != nil: // both fall in one tick of the clock
			return unix.EIO
		}
		return 0
	})
	writeAt(t, writer, 0, written)
	tk.Equal(t, "the read beside the write gets the old page", *crossing.Load() == old[:page], true)
	tk.Equal(t, "the read after it gets the new one", readAt(t, reader, 0, page) == written, true)
}

func TestReadOnly(t *testing.T) {
	src := tk.Scratch(t)
	data := put(t, src+"/f", 10)
	m := tk.NewMount(t, src, "--read-only")
	for _, err := range []error{os.WriteFile(m.Path("f"), nil, 0), os.Mkdir(m.Path("d"), 0), os.Remove(m.Path("f")), os.Chmod(m.Path("f"), 0)} {
		tk.Is(t, err, unix.EROFS)
	}
	m.Reads("f", data)
}

func TestLocksAreTheSources(t *testing.T) {
	c := newClients(t, plainFolder)
	data, reader := c.warm(t, "f", 100)
	first, second := tk.Open(t, c.b.Path("f"), os.O_RDWR), tk.Open(t, c.b.Path("f"), os.O_RDWR)
	lock := func(f *os.File, cmd int, kind int16) error {
		return unix.FcntlFlock(f.Fd(), cmd, &unix.Flock_t{Type: kind, Start: 5, Len: 10})
	}
	tk.Check(t, lock(first, unix.F_SETLK, unix.F_WRLCK))
	tk.Check(t, lock(second, unix.F_SETLK, unix.F_WRLCK)) // the same process
	tk.Is(t, lock(reader, unix.F_SETLK, unix.F_RDLCK), unix.EAGAIN)
	probe := unix.Flock_t{Type: unix.F_RDLCK}
	tk.Check(t, unix.FcntlFlock(reader.Fd(), unix.F_GETLK, &probe))
	tk.Equal(t, "the lock in the way", [3]int64{int64(probe.Type), probe.Start, probe.Len}, [3]int64{unix.F_WRLCK, 5, 10})
	granted := make(chan error)
	go func() { granted <- lock(reader, unix.F_SETLKW, unix.F_RDLCK) }()
	writeAt(t, first, 5, "under lock")
	tk.Check(t, second.Close()) // any close ends a process's locks
	tk.Check(t, <-granted)
	tk.Equal(t, "what the next holder reads", readAt(t, reader, 0, 100), data[:5]+"under lock"+data[15:])

	tk.Check(t, unix.Flock(int(first.Fd()), unix.LOCK_EX))
	tk.Is(t, unix.Flock(int(reader.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN)
	waiter := tk.Start(t, exec.Command(tk.Need(t, "flock"), "-w", "0.1", c.a.Path("f"), "true"))
	tk.Equal(t, "exit status of a wait that a signal ends", waiter.Wait(), 1)
	tk.Check(t, first.Close())
	tk.Check(t, unix.Flock(int(reader.Fd()), unix.LOCK_EX))
}

func TestRealPrograms(t *testing.T) {
	tk.Slow(t)
	goroot := strings.TrimSpace(tk.Run(t, "go", "env", "GOROOT"))
	scripts := map[string]string{
		"git": `export GIT_CONFIG_GLOBAL=/dev/null; git init -q repo; cd repo; cp -r $SRC/sort $SRC/fmt .; chmod -R u+w .; git add .
			git -c user.name=test -c user.email=test@example.com commit -qm one; cd ..; git clone -q --no-hardlinks repo copy; cd copy
			git gc -q --aggressive; git fsck --strict; test -z "$(git status --porcelain)"; cd ..; rm -r copy repo`,
		"go": `echo 'module m' >go.mod; for n in 1 2; do echo "package main; func main() { println($n) }" >main.go
			go build -o m .; test "$(./m 2>&1)" = $n; done`,
		"tar":   `tar c -C $SRC encoding/json | tar x; diff -r $SRC/encoding/json encoding/json`,
		"rsync": `rsync -a $SRC/text/ text; diff -r $SRC/text text; test -z "$(rsync -ai --modify-window=1 $SRC/text/ text | grep '^>')"`,
		"sqlite3": `for journal in delete wal; do sqlite3 $journal "pragma journal_mode=$journal; create table t(n)"
			insert() { for i in $(seq 10); do sqlite3 -cmd '.timeout 60000' $journal 'insert into t values (randomblob(9000))'; done; }
			insert & first=$!; insert; wait $first
			diff <(echo ok 20) <(sqlite3 -readonly $journal 'pragma integrity_check; select count(*) from t' | xargs); done`,
		"fio": `for how in --ioengine=psync --ioengine=mmap --direct=1; do
			fio --name=v --size=4M --bsrange=4k-300k --rw=randwrite --verify=crc32c --verify_fatal=1 --fallocate=none $how; done`,
	}
	for _, via := range writableBackends {
		t.Run(via.name, func(t *testing.T) {
			t.Parallel()
			m := via.mount(t, tk.Scratch(t))
			for program, script := range scripts {
				t.Run(program, func(t *testing.T) {
					tk.Need(t, program)
					tk.Check(t, os.Mkdir(m.Path(program), 0o755))
					tk.Shell(t, m.Path(program), "SRC="+goroot+"/src; "+script)
				})
			}
		})
	}
}

func TestSQLiteAcrossTwoMounts(t *testing.T) {
	tk.Need(t, "sqlite3")
	c := newClients(t, plainFolder)
	out := tk.Shell(t, "/", `A=`+c.a.Path("db")+` B=`+c.b.Path("db")+`; sqlite3 $A 'create table t(n)'
		for db in $A $B; do (for i in $(seq 40); do echo 'insert into t values (randomblob(900));'; done | sqlite3 -bail -cmd '.timeout 60000' $db) & done
		wait -n; wait -n; sqlite3 $B 'pragma integrity_check; select count(*) from t'`)
	tk.Equal(t, "result", out, "ok\n80\n")
}
