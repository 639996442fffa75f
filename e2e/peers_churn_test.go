package e2e

import (
	"bytes"
	"flag"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

var churnRounds = flag.Int("peers.rounds", 4, "how often a peer is killed or stopped while files change")

// A churned file keeps changing. Its count is odd during a change, and else twice its version.
type churned struct {
	name    string
	inPlace bool
	count   atomic.Uint64
}

const churnedSize = 6 << 20

func (c *churned) change(t *testing.T, store string) {
	path, data := store+"/"+c.name, tk.Bytes(c.count.Load()/2+1, churnedSize)
	target := path + ".next"
	if c.inPlace {
		target = path
	}
	c.count.Add(1)
	defer c.count.Add(1)
	file := tk.Open(t, target, os.O_WRONLY|os.O_CREATE)
	writeAt(t, file, 0, string(data))
	if tk.Check(t, file.Close()); !c.inPlace {
		tk.Check(t, os.Rename(target, path))
	}
}

// read checks that an open gives a version that it may, and reports whether there was one to check.
func (c *churned) read(m *tk.Mount) bool {
	before := c.count.Load()
	got := tk.ReadFile(m.T, m.Path(c.name))
	after := c.count.Load()
	if c.inPlace && (before != after || before%2 == 1) {
		return false
	}
	for version := before / 2; version <= (after+1)/2; version++ {
		if bytes.Equal(got, tk.Bytes(version, churnedSize)) {
			return true
		}
	}
	m.T.Errorf("%s is none of its versions %d to %d", c.name, before/2, (after+1)/2)
	return true
}

func TestPeersDieAndFreezeWhileFilesChange(t *testing.T) {
	f, files := newFleet(t), []*churned{{name: "rewritten", inPlace: true}, {name: "replaced"}}
	for range 4 {
		f.enter(tk.NewMount(t, f.store, f.flags()...))
	}
	readers, troubled := f.nodes[:2], f.nodes[2:]
	var group sync.WaitGroup
	var checked atomic.Int64
	done := make(chan struct{})
	end := sync.OnceFunc(func() { close(done); group.Wait() })
	defer end()
	for i, c := range files {
		c.change(t, f.store)
		group.Go(func() {
			for random := rand.New(rand.NewPCG(1, uint64(i))); !tasks.Wait(done, time.Duration(random.IntN(600))*time.Millisecond); {
				c.change(t, f.store)
			}
		})
		for _, m := range readers {
			group.Go(func() {
				for !tasks.Wait(done, 20*time.Millisecond) {
					if c.read(m) {
						checked.Add(1)
					}
				}
			})
		}
	}
	for round := range *churnRounds {
		time.Sleep(time.Second)
		if m := troubled[round/2%2]; round%2 == 0 {
			m.Kill()
			m.Start()
		} else {
			m.Signal(unix.SIGSTOP)
			time.Sleep(2 * time.Second)
			m.Signal(unix.SIGCONT)
		}
	}
	end()
	shared := f.traffic().FromPeers
	t.Logf("%d reads checked, %d MiB from peers", checked.Load(), shared>>20)
	tk.Equal(t, "reads were checked, and peers have served", checked.Load() > 0 && shared > 0, true)
	for _, m := range f.nodes { // what each has stored is right too
		m.Restart()
		for _, c := range files {
			c.read(m)
		}
	}
}
