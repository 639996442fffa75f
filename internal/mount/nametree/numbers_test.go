package nametree

import (
	"testing"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

var proven = Grant{Proven: time.Unix(1, 0)}

func TestNumbersFollowRenamesAndSurviveARemount(t *testing.T) {
	r := newRig(t, source.Unnumbered)
	dir, f, untouched := r.see("d/", 0, proven), r.see("d/f", 0, proven), r.see("untouched", 0, proven)
	saved, _ := r.SaveNumbers(0, true)
	tk.Equal(t, "bytes saved before any rename", len(saved), 0)
	r.Rename(r.link("d"), r.link("e"), false, r.next())
	fresh := r.see("d/", 0, proven)
	if fresh.Number() == dir.Number() {
		t.Error("a new folder has the number of the one that had its name")
	}
	saved, changes := r.SaveNumbers(0, false)
	again, _ := r.SaveNumbers(changes, false)
	tk.Equal(t, "bytes saved with no change", len(again), 0)

	r = newRig(t, source.Unnumbered)
	r.LoadNumbers(saved)
	for _, want := range []struct {
		path string
		node *node
	}{{"d/", fresh}, {"e/", dir}, {"e/f", f}, {"untouched", untouched}} {
		tk.Equal(t, "the number of "+want.path, r.see(want.path, 0, proven).Number(), want.node.Number())
	}
	for i := range saved {
		r = newRig(t, source.Unnumbered)
		saved[i]++
		r.LoadNumbers(saved)
		saved[i]--
		tk.Equal(t, "exceptions from a damaged list", len(r.numbers.exceptions), 0)
	}
}

// Programs keep these numbers, as git does in its index.
func TestDefaultNumbersNeverChange(t *testing.T) {
	r := newRig(t, source.Unnumbered)
	tk.Equal(t, "numbers", [2]uint64{r.see("d/", 0, proven).Number(), r.see("d/f", 0, proven).Number()}, [2]uint64{7381364535876908, 7301282346401493})
}

func TestAReplacementNeverSharesANumberWithAnOpenFile(t *testing.T) {
	r := newRig(t, source.Unnumbered)
	seen := map[uint64]bool{}
	for range 100 {
		f := r.see("f", 0, proven)
		seen[f.Number()] = true
		r.Lose(r.link("f"), f, r.next())
	}
	tk.Equal(t, "different numbers", len(seen), 100)
}
