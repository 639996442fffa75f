package nametree

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/packed"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

type (
	node = Node[struct{}]
	link = Link[struct{}]
)

// A rig is a tree with a kernel that only takes notes.
type rig struct {
	*Tree[struct{}]
	t         *testing.T
	numbering source.Numbering
	stamp     uint64
	locked    sync.RWMutex // a writer stands for the kernel's lock on all folders
	mu        sync.Mutex
	expired   []string
}

// nothing packs the values, which are none.
type nothing struct{}

func (nothing) Pack(*packed.Writer, struct{}, string) bool              { return true }
func (nothing) Unpack(*packed.Reader, *Node[struct{}], string) struct{} { return struct{}{} }

func newRig(t *testing.T, numbering source.Numbering) *rig {
	r := &rig{t: t, numbering: numbering}
	r.Tree = New(struct{}{}, source.Attr{}, func(_ uint64, name string, done func()) {
		go func() {
			for !r.locked.TryRLock() {
				time.Sleep(time.Millisecond)
			}
			r.locked.RUnlock()
			r.mu.Lock()
			r.expired = append(r.expired, name)
			r.mu.Unlock()
			done()
		}()
	}, nothing{})
	return r
}

// bubble runs a test in which time passes only while all wait.
func bubble(t *testing.T, test func(r *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		test(newRig(t, source.Lasting))
		time.Sleep(time.Minute)
	})
}

// link names a path whose folders are in the tree. That of a folder ends in a slash.
func (r *rig) link(path string) link {
	path = strings.TrimSuffix(path, "/")
	i := strings.LastIndex(path, "/") + 1
	return link{Dir: r.Find(path[:i]), Name: path[i:]}
}

func (r *rig) next() uint64 { r.stamp++; return r.stamp }

// see has the source show the file ino at path, and the kernel get g.
func (r *rig) see(path string, ino uint64, g Grant) *node {
	l, seen := r.link(path), source.Observation{Stamp: r.next(), At: time.Now()}
	seen.Attr = source.Attr{ID: source.ID{Ino: ino}, Numbering: r.numbering, Mode: unix.S_IFREG, Nlink: 1}
	if strings.HasSuffix(path, "/") {
		seen.Mode = unix.S_IFDIR
	}
	if old, _, _ := r.Child(l); old != nil && r.numbering == source.Lasting && old.Number() != ino {
		r.Lose(l, old, seen.Stamp)
	}
	c := r.Claim(l, seen, func(*node) struct{} { return struct{}{} })
	defer c.End()
	r.Confirm(l, c.Node, seen)
	r.Tell(l, c.Node, g)
	return c.Node
}

var aSecond = Grant{Lease: time.Second}

func (r *rig) paths(n *node) string {
	var paths []string
	for _, name := range r.Names(n) {
		paths = append(paths, fmt.Sprint(name.Path, map[bool]string{false: "?"}[name.Rooted]))
	}
	return strings.Join(paths, " ")
}

func TestOneNodeForEachFile(t *testing.T) {
	bubble(t, func(r *rig) {
		dir, f := r.see("d/", 2, aSecond), r.see("d/f", 3, aSecond)
		tk.Equal(t, "the node of a hard link", r.see("g", 3, aSecond), f)
		tk.Equal(t, "its paths", r.paths(f), "g d/f")
		tk.Equal(t, "the node of a folder that another client has renamed", r.see("e/", 2, aSecond), dir)
		tk.Equal(t, "the paths then", r.paths(f), "g e/f")
		r.Rename(r.link("e"), r.link("h"), false, r.next())
		tk.Equal(t, "after our own rename", r.paths(f), "g h/f")
		r.see("h/", 4, aSecond)
		tk.Equal(t, "after the folder was replaced", r.paths(f), "g h/f?")
	})
}

func TestAnOldAnswerTakesNoName(t *testing.T) {
	bubble(t, func(r *rig) {
		asked := r.next()
		f := r.see("f", 2, aSecond)
		r.Lose(r.link("f"), f, asked)
		tk.Equal(t, "paths", r.paths(f), "f")
		r.Lose(r.link("f"), f, r.next())
		tk.Equal(t, "paths after a new answer", r.paths(f), "")
	})
}

func TestFoldersThatChangePlacesMakeNoLoop(t *testing.T) {
	bubble(t, func(r *rig) {
		outer, inner := r.see("a/", 2, aSecond), r.see("a/b/", 3, aSecond)
		r.see("a/b/a/", 2, aSecond)
		_, rooted := r.PathOf(outer)
		tk.Equal(t, "whether a path is known", rooted, false)
		tk.Equal(t, "the node at the top", r.see("b/", 3, aSecond), inner)
		tk.Equal(t, "paths", r.paths(outer), "b/a")
	})
}

func TestANodeLastsWhileItIsNeeded(t *testing.T) {
	bubble(t, func(r *rig) {
		dir, f := r.see("d/", 2, aSecond), r.see("d/f", 3, aSecond)
		r.see("d/f", 3, aSecond)
		r.Forget(dir.ID(), 1)
		tk.Equal(t, "forgotten with one look-up left", r.Forget(f.ID(), 1), nil)
		release := r.Keep(f)
		tk.Equal(t, "forgotten", r.Forget(f.ID(), 1), f)
		tk.Equal(t, "nodes while one is kept", len(r.byID), 3)
		release()
		tk.Equal(t, "nodes and keys", [2]int{len(r.byID), len(r.byKey)}, [2]int{1, 0})
	})
}

func TestAMoveWaitsForRoutesAndHoldsUpNewOnes(t *testing.T) {
	bubble(t, func(r *rig) {
		dir, f, other := r.see("d/", 2, aSecond), r.see("d/f", 3, aSecond), r.see("other", 4, aSecond)
		blocked := func(n *node) bool {
			ctx, cancel := context.WithTimeout(context.Background(), time.Second)
			defer cancel()
			lock, err := r.LockPaths(ctx, n)
			if err == nil {
				lock.End()
			}
			return err != nil
		}
		lock, err := r.LockPaths(context.Background(), f)
		tk.Check(t, err)
		moves := make(chan Move[struct{}], 1)
		go func() {
			m, _ := r.Move(context.Background(), r.link("d"))
			moves <- m
		}()
		synctest.Wait()
		tk.Equal(t, "moves beside a path lock", len(moves), 0)
		tk.Equal(t, "path locks that wait", [3]bool{blocked(dir), blocked(f), blocked(other)}, [3]bool{true, true, false})
		lock.End()
		(<-moves).End()
		tk.Equal(t, "whether a path lock waits afterwards", blocked(f), false)

		_, err = r.Move(context.Background(), r.link("d"), r.link("d/inside"))
		tk.Is(t, err, unix.EINVAL)
	})
}
