package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// sharedSize has so many stripes that each of three nodes owns some, whatever their ports.
const sharedSize = 32 << 20

// overwrite changes every byte of a file in place.
func overwrite(t *testing.T, path string, seed uint64) string {
	t.Helper()
	file, data := tk.Open(t, path, os.O_WRONLY), string(tk.Bytes(seed, sharedSize))
	writeAt(t, file, 0, data)
	tk.Check(t, file.Close())
	return data
}

// hiddenChange is overwrite that keeps the mtime, and so does not show where there is no ctime.
func hiddenChange(t *testing.T, path string) string {
	t.Helper()
	before, err := os.Stat(path)
	tk.Check(t, err)
	data := overwrite(t, path, 1)
	tk.Check(t, os.Chtimes(path, time.Time{}, before.ModTime()))
	return data
}

func TestPeersServeNoOldVersion(t *testing.T) {
	for name, change := range map[string]string{
		"rewritten":                 "dd if=new/f of=d/f conv=notrunc status=none",
		"rewritten, with its mtime": "cp -p new/f d/f",
		"replaced":                  "mv new/f d/f",
		"its folder replaced":       "mv d was; mv new d",
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			old, next := f.put("d/f", sharedSize), f.put("new/f", sharedSize)
			// Within one tick they get the same ctime too, and then only their numbers differ.
			tk.Eventually(t, "the two have the same times", func() bool {
				times := strings.Fields(tk.Shell(t, f.store, "touch -d @1000000000 d/f new/f; stat -c %.9Z d/f new/f"))
				return times[0] == times[1] || !strings.Contains(name, "folder")
			})
			for range 2 { // which would not notice the change by themselves
				f.enter(tk.NewMount(t, f.store, f.flags("--cache=always")...))
			}
			reader := f.enter(tk.NewMount(t, f.store, f.flags()...))
			together(f.nodes[:2], func(m *tk.Mount) { m.Reads("d/f", old) })
			tk.Shell(t, f.store, change)
			settled()
			reader.Reads("d/f", next)
			tk.Equal(t, "the new one has come from peers", reader.Traffic().FromPeers > 0, true)
		})
	}
}

func TestAnOwnerSendsNothingThatChangedAsItWasFetched(t *testing.T) {
	f := newFleet(t).grow(1, spyfs.Options{}, "--attr-timeout=1h").grow(1, spyfs.Options{})
	old, reader := f.put("f", sharedSize), f.nodes[0]
	file := tk.Open(t, reader.Path("f"), os.O_RDONLY)
	var next string
	rewrite := sync.OnceFunc(func() { next = overwrite(t, f.store+"/f", 1) })
	failReads(f.spies[1], func() syscall.Errno { rewrite(); return 0 })
	tk.Equal(t, "bytes read", len(readAt(t, file, 0, sharedSize)), len(old))
	rewrite()
	tk.Equal(t, "bytes from the owner", reader.Traffic().FromPeers, 0)
	tk.Equal(t, "it has refused", reader.Cluster().Peers.Refusals > 0, true)
	tk.Equal(t, "it has failed", reader.Cluster().Peers.Failures, 0)
	together(f.nodes, func(m *tk.Mount) { m.Reads("f", next) })
}

func TestAVersionThatHasNotSettledIsNotShared(t *testing.T) {
	f := newFleet(t).grow(3, spyfs.Options{WholeSeconds: true})
	var data string
	tk.Eventually(t, "two versions have had one mtime, and been read in time", func() bool {
		before, began := f.traffic().ToPeers, time.Now()
		for i, m := range f.nodes[:2] {
			data = string(tk.Bytes(uint64(began.UnixNano())+uint64(i), 4<<20))
			tk.WriteFile(t, f.store+"/f", []byte(data))
			tk.Check(t, os.Chtimes(f.store+"/f", began, began))
			got := tk.ReadFile(t, m.Path("f"))
			if time.Since(began.Truncate(time.Second)) >= 2*time.Second {
				return false
			}
			tk.SameBytes(t, "f", got, []byte(data))
		}
		tk.Equal(t, "bytes sent", f.traffic().ToPeers-before, 0)
		return true
	})
	time.Sleep(2 * time.Second)
	together(f.nodes, func(m *tk.Mount) { m.Reads("f", data) })
	tk.Equal(t, "it is shared once it has settled", f.traffic().ToPeers > 0, true)
}

func TestAWriterAmongPeers(t *testing.T) {
	f := newFleet(t)
	data := []byte(f.put("f", sharedSize))
	for range 3 {
		f.enter(tk.NewMount(t, f.store, f.flags("--cache=none")...))
	}
	f.nodes[0].Reads("f", string(data))
	// It has only its own stripes, and must not get the old ones of the others back.
	file := tk.Open(t, f.nodes[1].Path("f"), os.O_RDWR)
	for off := 0; off < sharedSize; off += granule {
		copy(data[off+100:], fmt.Sprint("at ", off))
		writeAt(t, file, off+100, fmt.Sprint("at ", off))
	}
	tk.SameBytes(t, "what the writer reads", []byte(readAt(t, file, 0, sharedSize)), data)
	tk.Check(t, file.Close())
	settled()
	before := f.traffic().FromSource
	together(f.nodes, func(m *tk.Mount) { m.Reads("f", string(data)) })
	atMost(t, "bytes fetched after the close", int(f.traffic().FromSource-before), sharedSize)
}

// Until the stat after a write, the version is the old one, which a peer has.
func TestAReadJustAfterAWriteAsksNoPeer(t *testing.T) {
	f := newFleet(t).grow(2, spyfs.Options{}, "--attr-timeout=1h")
	data, m := f.put("f", granule), f.nodes[1]
	f.nodes[0].Reads("f", data)
	tk.MustCLI(t, "warm", f.nodes[0].Path("f"))
	m.Stop()
	m.CacheDir = "" // it may have been the owner
	tk.AwaitPeers(f.nodes[0], m.Start())
	writer, reader := tk.Open(t, m.Path("f"), os.O_WRONLY), tk.Open(t, m.Path("f"), os.O_RDONLY|unix.O_DIRECT)
	var written, crossed atomic.Bool
	read := make(chan struct{})
	f.spies[1].SetHook(func(op spyfs.Op, _ string) syscall.Errno {
		if op == spyfs.Write {
			written.Store(true)
		} else if op == spyfs.GetAttr && written.Load() && !crossed.Swap(true) {
			readAt(t, reader, granule/2, 4096)
			time.Sleep(100 * time.Millisecond) // for the store
			close(read)
		}
		return 0
	})
	writeAt(t, writer, 0, "new")
	<-read
	tk.Check(t, errors.Join(writer.Close(), reader.Close()))
	tk.Equal(t, "bytes from peers", m.Traffic().FromPeers, 0)
	m.Restart()
	m.Reads("f", "new"+data[3:])
}

func TestDamageOnOneDiskSpreadsToNoOther(t *testing.T) {
	f := newFleet(t).grow(1, spyfs.Options{})
	data, owner := f.put("f", sharedSize), f.nodes[0]
	owner.Reads("f", data)
	owner.Stop()
	for off := 0; off < sharedSize; off += 3 * granule {
		rot(t, owner.AwaitBlobs(1)[0], off)
	}
	owner.Start()
	f.grow(1, spyfs.Options{}).nodes[1].Reads("f", data)
}

func TestEvictLeavesNoPeerTheOldData(t *testing.T) {
	f := newFleet(t).grow(3, spyfs.Options{WholeSeconds: true}, "--cache=always")
	data, small := f.put("set/f", sharedSize), f.put("set/a", 10)
	together(f.nodes, func(m *tk.Mount) { m.Reads("set/f", data) })
	data = hiddenChange(t, f.store+"/set/f")

	// One member is slow to evict. Until it has, those that have must get nothing from it.
	slow, reader := f.nodes[2], f.nodes[0]
	slow.Reads("set/a", small)
	slow.Restart()
	tk.AwaitPeers(f.nodes...)
	tk.Eventually(t, "the reader has committed", func() bool { return len(tk.Blobs(t, reader.CacheDir)) > 0 })
	tk.Open(t, slow.Path("set/a"), os.O_RDONLY) // with no descriptor at the source, until the evict opens one
	entered, gate := make(chan struct{}, 100), make(chan struct{})
	f.spies[2].SetHook(func(op spyfs.Op, name string) syscall.Errno {
		if op == spyfs.Open && name == "a" {
			entered <- struct{}{}
			<-gate
		}
		return 0
	})
	evict := tk.Start(t, exec.Command(tk.Binary(t), "evict", f.nodes[1].Path("set")))
	<-entered
	tk.Eventually(t, "the reader has evicted", func() bool { return len(tk.Blobs(t, reader.CacheDir)) == 0 })
	reader.Reads("set/f", data)
	tk.Open(t, slow.Path("set/f"), os.O_RDONLY) // which the evict has not seen, and will find open
	close(gate)
	tk.Equal(t, "exit status", evict.Wait(), 0)
	before := slow.Traffic().ToPeers
	together(f.nodes, func(m *tk.Mount) { m.Reads("set/f", data) })
	tk.Equal(t, "it serves again", slow.Traffic().ToPeers > before, true)
}

func TestOwnChangesShowThoughTheVersionIsTheSame(t *testing.T) {
	for _, change := range []string{"cp -p new/f d/f", "mv new/f d/f", "mv d was; mv new d"} {
		t.Run(change, func(t *testing.T) {
			f := newFleet(t).grow(2, spyfs.Options{WholeSeconds: true})
			old, next := f.put("d/f", sharedSize), f.put("new/f", sharedSize)
			tk.Shell(t, f.store, "touch -d @1000000000 d/f new/f")
			f.nodes[0].Reads("d/f", old)
			tk.Shell(t, f.nodes[1].Dir, change)
			f.nodes[1].Reads("d/f", next)
		})
	}
}

func TestAPeersRequestTakesNothingFromLocalUsers(t *testing.T) {
	f := newFleet(t)
	f.store += "/src"
	old := f.put("f", sharedSize)
	trusting, laptop := f.enter(tk.NewMount(t, f.store, f.flags("--cache=always")...)), f.enter(tk.NewMount(t, f.store, f.flags("--offline")...))
	tk.MustCLI(t, "warm", trusting.Path("f"))
	tk.MustCLI(t, "pin", laptop.Path("f"))
	laptop.Restart()
	held, reader := tk.Open(t, trusting.Path("f"), os.O_RDONLY), f.enter(tk.NewMount(t, f.store, f.flags()...))
	next := overwrite(t, f.store+"/f", 1)
	settled()
	reader.Reads("f", next)
	tk.SameBytes(t, "what is held open", []byte(readAt(t, held, 0, sharedSize)), []byte(old))
	laptop.Stop()
	tk.Check(t, os.Rename(laptop.Source, laptop.Source+".away"))
	laptop.Start().Reads("f", old)
}

func TestOnePassByAPeerIsNoReuse(t *testing.T) {
	f := newFleet(t).grow(3, spyfs.Options{}, "--cache=none")
	data, owner := f.put("f", 48<<20), f.nodes[2]
	uses := func() store.Uses {
		owner.Restart()
		tk.AwaitPeers(f.nodes...)
		var st unix.Stat_t
		tk.Check(t, unix.Stat(owner.AwaitBlobs(1)[0], &st))
		return store.Stamp(st.Atim.Nano()).Uses()
	}
	skim := func(m *tk.Mount) { // with no read-ahead, and over more than a second
		file := tk.Open(t, m.Path("f"), os.O_RDONLY)
		for _, stripe := range rand.New(rand.NewPCG(1, 0)).Perm(len(data) >> 20) {
			readAt(t, file, stripe<<20+granule, 4096)
			time.Sleep(50 * time.Millisecond)
		}
	}
	skim(f.nodes[0])
	tk.Equal(t, "uses after one reader", uses(), store.Once)
	skim(f.nodes[1])
	tk.Equal(t, "uses after another", uses(), store.Often)
}

func TestAPeerThatMissedAnEvictMakesUpForIt(t *testing.T) {
	for name, c := range map[string]struct{ leave, back func(*tk.Mount) }{
		"unmounted": {(*tk.Mount).Stop, func(m *tk.Mount) { m.Start() }},
		"stopped":   {func(m *tk.Mount) { m.Signal(unix.SIGSTOP) }, func(m *tk.Mount) { m.Signal(unix.SIGCONT) }},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t).grow(2, spyfs.Options{WholeSeconds: true})
			stays, away := f.nodes[0], f.nodes[1]
			away.Reads("f", f.put("f", sharedSize))
			data := hiddenChange(t, f.store+"/f")
			c.leave(away)
			tk.MustCLI(t, "evict", stays.Path("f"))
			c.back(away)
			tk.Eventually(t, "it is back", func() bool { return away.Cluster().InTouch })
			tk.AwaitPeers(f.nodes...)
			stays.Reads("f", data)
			if name == "unmounted" { // one that was stopped may yet find the evict among its messages
				away.Await("evicting what the cluster has evicted without")
			}

			// No evict is made twice, whether it was missed or not.
			tk.Eventually(t, "it has evicted", func() bool { return string(tk.ReadFile(t, away.Path("f"))) == data })
			other := f.put("g", 10)
			tk.MustCLI(t, "evict", stays.Path("g"))
			away.Reads("g", other)
			away.Restart()
			away.Reads("f", data)
			away.Reads("g", other)
			tk.Equal(t, "its traffic after a restart", away.Traffic(), tk.Traffic{})
		})
	}
}

// By either name, a stripe must have one owner, or two owners would wait for each other.
func TestHardLinksAreFetchedOnce(t *testing.T) {
	f := newFleet(t)
	data := put(t, f.store+"/0", 16<<20)
	tk.Shell(t, f.store, "ln 0 1; ln 0 2")
	settled()
	for range 3 {
		f.enter(tk.NewMount(t, f.store, f.flags()...))
	}
	together(f.nodes, func(m *tk.Mount) { m.Reads(fmt.Sprint(slices.Index(f.nodes, m)), data) })
	size := int64(len(data))
	tk.Equal(t, "the traffic", f.traffic(), tk.Traffic{FromSource: size, FromPeers: 2 * size, ToPeers: 2 * size})
}

func TestEvictReachesTheOtherNamesOfAFile(t *testing.T) {
	for _, evicted := range []string{"d/b", "d"} {
		t.Run(evicted, func(t *testing.T) {
			f := newFleet(t)
			data := put(t, f.store+"/a", 4<<20)
			tk.Shell(t, f.store, "mkdir d; ln a d/b")
			settled()
			for range 2 {
				m := f.enter(tk.NewMount(t, f.store, f.flags()...))
				if m.Reads("a", data); evicted == "d" { // the names in a folder are not looked up for an evict
					m.Reads("d/b", data)
				}
			}
			tk.MustCLI(t, "evict", f.nodes[0].Path(evicted))
			for _, m := range f.nodes {
				tk.Equal(t, "blobs", len(tk.Blobs(t, m.CacheDir)), 0)
			}
			together(f.nodes, func(m *tk.Mount) { m.Reads("d/b", data) })
			tk.Equal(t, "fetched", f.traffic().FromSource, 2*int64(len(data)))
		})
	}
}
