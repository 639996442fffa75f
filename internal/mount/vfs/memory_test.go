package vfs

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestFilesAreTheSameAfterTheyHaveSlept(t *testing.T) {
	const files = 2200 // more than stay awake
	k := newKernel(t, 1)
	tk.Shell(t, k.store, fmt.Sprintf("mkdir d; cd d; for i in {1..%d}; do printf $i >$i; done", files))
	var first []*Node
	for i := 1; i <= files; i++ {
		n, err := k.walk(1, k.root(), fmt.Sprint("d/", i), false)
		tk.Check(t, err)
		first = append(first, n)
	}
	held := k.mustOpen("d/1")
	time.Sleep(250 * time.Millisecond) // none sleeps while a notice could overtake its look-up
	tk.Eventually(t, "some sleep", func() bool {
		k.fs.Rest()
		return !slices.ContainsFunc(first[1:10], func(n *Node) bool { return n.file.State() != coherence.Frozen })
	})
	clear(k.names)
	tk.Equal(t, "an open file is awake", k.fs.Node(first[0].ID()), first[0])
	tk.Equal(t, "its content", k.sendfile(held), "1")

	tk.Shell(t, k.store+"/d", "mv 3 moved; printf changed >4; printf another >new; mv new 5")
	for name, want := range map[string]struct {
		text string
		node int
	}{"2": {"2", 1}, "moved": {"3", 2}, "4": {"changed", 3}, "5": {"another", -1}} {
		h := k.mustOpen("d/" + name)
		if tk.Equal(t, name, k.sendfile(h), want.text); want.node >= 0 {
			old := first[want.node]
			tk.Equal(t, name+" has slept", h.node != old, true)
			tk.Equal(t, name+" keeps its inode", [2]uint64{h.node.ID(), h.node.at.Number()}, [2]uint64{old.ID(), old.at.Number()})
		}
	}
	tk.Equal(t, "attributes", k.fs.Node(first[5].ID()).file.Attr(), first[5].file.Attr())

	tk.Check(t, os.Remove(k.store+"/d/7"))
	k.fs.Forget(first[6].ID(), 1)
	tk.Eventually(t, "a file that was forgotten is gone", func() bool {
		k.fs.ahead.clear() // those opens may have had it looked up ahead
		return k.fs.Node(first[6].ID()) == nil
	})
}
