package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// rot flips a byte of a blob and leaves its times alone, as a bad disk would.
func rot(t *testing.T, blob string, off int) {
	t.Helper()
	var st unix.Stat_t
	tk.Check(t, unix.Stat(blob, &st))
	f := tk.Open(t, blob, os.O_RDWR)
	writeAt(t, f, off, string([]byte{^readAt(t, f, off, 1)[0]}))
	tk.Check(t, f.Close())
	tk.Check(t, unix.UtimesNano(blob, []unix.Timespec{st.Atim, st.Mtim}))
}

func TestTamperingBetweenMounts(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	data := s.put("f", 8*granule)
	for script, refetched := range map[string]int{
		`dd if=/dev/zero of=$B bs=256K seek=1 count=7 conv=notrunc`:      0,
		`fallocate -l 2M $B; cat $B >/dev/null`:                          0,
		`cp -a $B $B.copy; mv $B.copy $B`:                                0,
		`printf xy | dd of=$B bs=1 seek=9 conv=notrunc`:                  granule,
		`touch -r $B $B.t; fallocate -p -l 4096 $B; touch -r $B.t $B`:    granule,
		`cp -a $B $B.c; printf xy 1<>$B.c; touch -r $B $B.c; mv $B.c $B`: granule,
		`truncate -s 100 $B`:                                             granule,
		`setfattr -x user.CacheFiles.record $B`:                          granule,
		`setfattr -n user.CacheFiles.cache -v junk $B`:                   granule,
		`rm $B; mkdir $B`:               granule,
		`rm $B; mkfifo $B`:              granule,
		`rm $B; ln -s /etc/hostname $B`: granule,
	} {
		t.Run(script, func(t *testing.T) {
			m := tk.NewMount(t, s.Dir)
			f := tk.Open(t, m.Path("f"), os.O_RDONLY)
			readAt(t, f, 0, 10)
			tk.Check(t, f.Close())
			m.Stop()
			tk.Shell(t, "/", "B='"+m.AwaitBlobs(1)[0]+"'; "+script)
			before := s.BytesRead()
			m.Start().Reads("f", data)
			m.Restart()
			m.Reads("f", data)
			tk.Equal(t, "bytes fetched", s.BytesRead()-before, int64(7*granule+refetched))
		})
	}
}

func TestVerify(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	m := tk.NewMount(t, s.Dir, "--passthrough=false")
	const forged = "held\ncachefilesd-go: forged \x1b[2J"
	data := map[string]string{}
	for _, name := range []string{"good", "rotten", "unrecorded", forged} {
		data[name] = s.put(name, 2*granule)
		m.Reads(name, data[name])
	}
	m.Restart()
	verify := []string{"verify", "--cache-dir", m.CacheDir}
	tk.Contains(t, tk.MustCLI(t, verify...), "4 good, 0 bad")
	held := tk.Open(t, m.Path(forged), os.O_RDONLY)
	for _, blob := range m.AwaitBlobs(4) {
		if strings.HasSuffix(blob, "/Dunrecorded") {
			tk.Check(t, xattr.Remove(blob, "user.CacheFiles.record"))
		} else if !strings.HasSuffix(blob, "/Dgood") {
			rot(t, blob, granule+5)
		}
	}
	out, status := tk.CLI(t, verify...)
	tk.Equal(t, "exit status", status, 1)
	tk.Contains(t, out, "1 good, 3 bad", "(rotten)", "do not match their hash", `held\ncachefilesd-go: forged \x1b[2J`)
	tk.Equal(t, "lines in "+out, strings.Count(out, "\n"), 5)
	tk.SameBytes(t, "the file that was in use", []byte(readAt(t, held, 0, 2*granule)), []byte(data[forged]))
	s.fetches(4*granule, func() {
		for _, name := range []string{"good", "rotten", "unrecorded"} {
			m.Reads(name, data[name])
		}
	})
	tk.MustCLI(t, verify...)
	refuses(t, 1, []string{"verify", "--cache-dir", t.TempDir()}, "no cache is there")

	bar := tk.Start(t, exec.Command(tk.Need(t, "script"), "-qec", "stty cols 100 rows 9; "+tk.Binary(t)+" "+strings.Join(verify, " "), os.DevNull))
	tk.Equal(t, "exit status on a terminal", bar.Wait(), 0)
}

func TestVerifyBesideABusyMount(t *testing.T) {
	tk.Slow(t)
	src := tk.Scratch(t)
	m := tk.NewMount(t, src, "--max-size=16M")
	load := tk.Start(t, exec.Command("bash", "-ec", `cd $0; for ((i = 0; ; i++)); do
		head -c 700000 /dev/urandom >>$((i % 9)); printf x 1<>$((i % 7)); cat $((i % 5)) >/dev/null 2>&1 || true
		if ((i % 4 == 0)); then mv $((i % 9)) moved; fi; done`, m.Dir))
	checked := 0
	tk.Eventually(t, "many objects are checked", func() bool {
		var good int
		_, err := fmt.Sscan(tk.MustCLI(t, "verify", "--cache-dir", m.CacheDir), &good)
		tk.Check(t, err)
		checked += good
		return checked > 100
	})
	tk.Equal(t, "the load has failed", load.Exited(), false)
}

func TestVerifyReadsCatchesRot(t *testing.T) {
	s := newServer(t, spyfs.Options{})
	data := s.put("f", 4*granule)
	m := tk.NewMount(t, s.Dir, "--verify-reads")
	tk.Contains(t, m.Output(), "passthrough off (--verify-reads")
	m.Reads("f", data)
	m.Stop()
	rot(t, m.AwaitBlobs(1)[0], granule)
	s.fetches(granule, func() {
		m.Start().Reads("f", data)
		m.Restart()
		m.Reads("f", data)
	})
}
