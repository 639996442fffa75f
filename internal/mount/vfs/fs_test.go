package vfs

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/fscache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/dir"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
)

// A kernel is a model of the real one at its worst. It trusts each name and page until it
// is told not to, reads by the size that it has, and drops any attributes that it may.
type kernel struct {
	t     *testing.T
	fs    *FS
	store string

	mu     sync.Mutex
	random *rand.Rand
	names  map[dentry]*Node
	inodes map[uint64]*inode
}

type dentry struct {
	dir  uint64
	name string
}

type inode struct {
	size  int64
	pages []byte // nil if it has none
}

func newKernel(t *testing.T, seed uint64) *kernel {
	t.Helper()
	k := &kernel{t: t, store: tk.Scratch(t), random: rand.New(rand.NewPCG(seed, 0)), names: map[dentry]*Node{}, inodes: map[uint64]*inode{}}
	client, err := fscache.Open(fscache.Config{Cache: cache.Config{Dir: tk.CacheDir(t), Limits: rig.Lenient}, Volume: "v"})
	tk.Check(t, err)
	cfg := Config{Contents: content.NewFiles(client, func(string) bool { return true }, source.Info{}, nil), Kernel: k, Log: slog.New(slog.DiscardHandler)}
	cfg.Source, err = dir.New(k.store, true)
	tk.Check(t, err)
	cfg.Policy, err = policy.Auto.Policy()
	tk.Check(t, err)
	cfg.Policy.Entry, cfg.Policy.DirEntry = time.Hour, time.Hour
	running, stop := context.WithCancel(context.Background())
	k.fs, err = New(running, cfg)
	tk.Check(t, err)
	t.Cleanup(func() {
		stop()
		<-k.fs.Close()
		<-cfg.Contents.Closed()
		tk.Equal(t, "files left open at the source", len(tk.OpenUnder(t, os.Getpid(), k.store)), 0)
		tk.Check(t, client.Close())
	})
	return k
}

func (k *kernel) DropAttrs(uint64) {}

func (k *kernel) DropPages(node uint64, _, _ int64) {
	k.with(node, func(i *inode) { i.pages = nil })
}

func (k *kernel) Measure(node uint64) (size int64, _ error) {
	e := k.fs.Node(node).TemporaryEntry()
	defer k.fs.Forget(node, 1)
	k.with(node, func(i *inode) {
		if k.random.IntN(20) > 0 { // or else another reply has come between
			i.size = e.Size
		}
		size = i.size
	})
	return size, nil
}

func (k *kernel) Expire(dir uint64, name string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.names, dentry{dir, name})
}

func (k *kernel) DropName(dir uint64, name string) { k.Expire(dir, name) }
func (*kernel) Back(int) (int32, error)            { return 0, unix.EPERM }
func (*kernel) Unback(int32)                       {}

func (k *kernel) with(node uint64, fn func(*inode)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if i := k.inodes[node]; i != nil {
		fn(i)
	}
}

func (k *kernel) context(thread uint32) context.Context {
	return k.fs.Context(context.Background(), Caller{Walker: nametree.Walker{Thread: thread, Arrived: time.Now()}})
}

// walk follows path from n. With again, it asks about each step.
func (k *kernel) walk(thread uint32, n *Node, path string, again bool) (*Node, error) {
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		d := dentry{n.ID(), name}
		k.mu.Lock()
		known := k.names[d]
		if k.mu.Unlock(); known != nil && !again {
			n = known
			continue
		}
		e, err := n.Lookup(k.context(thread), name)
		if k.Expire(d.dir, name); err != nil {
			return nil, err
		}
		k.mu.Lock()
		if n = e.Node; n.at.IsFolder() { // which has one dentry, that moves
			maps.DeleteFunc(k.names, func(_ dentry, other *Node) bool { return other == n })
		}
		if e.Lease > 0 {
			k.names[d] = n
		}
		if i := k.inodes[n.ID()]; i == nil {
			k.inodes[n.ID()] = &inode{size: e.Size}
		} else if k.random.IntN(2) == 0 {
			i.size = e.Size
		}
		k.mu.Unlock()
	}
	return n, nil
}

// open opens path under from, and walks once more at ESTALE.
func (k *kernel) open(thread uint32, from *Node, path string, flags int) (h *Handle, err error) {
	for _, again := range []bool{false, true} {
		var n *Node
		if n, err = k.walk(thread, from, path, again); err == nil {
			h, err = n.Open(k.context(thread), flags)
		}
		if !errors.Is(err, unix.ESTALE) {
			break
		}
	}
	if err == nil && !h.KeepPages {
		k.DropPages(h.node.ID(), 0, 0)
	}
	return h, err
}

// sendfile returns the file of h, without asking for its size.
func (k *kernel) sendfile(h *Handle) string {
	k.t.Helper()
	var have inode
	if k.with(h.node.ID(), func(i *inode) { have = *i }); have.pages == nil {
		h.Used()
		have.pages = make([]byte, have.size)
		if _, err := h.Content().ReadAt(context.Background(), have.pages, 0); !errors.Is(err, io.EOF) {
			tk.Check(k.t, err)
		}
		k.with(h.node.ID(), func(i *inode) { i.pages = have.pages })
	}
	data := make([]byte, have.size)
	copy(data, have.pages)
	return string(data)
}

func (k *kernel) root() *Node { return k.fs.Node(nametree.RootID) }

func (k *kernel) mustOpen(path string) *Handle {
	k.t.Helper()
	h, err := k.open(1, k.root(), path, unix.O_RDONLY)
	tk.Check(k.t, err)
	k.t.Cleanup(h.Close)
	return h
}
