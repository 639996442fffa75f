package culling

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// A fakeBackend is a cache whose only limit is a number of objects.
type fakeBackend struct {
	dir      string
	room     int             // for how many objects
	busy     map[string]bool // objects that are in use
	released usage.Amount
	onCull   func()

	culled        string // the objects' names, in order
	scans         int
	nothingToCull bool
	reapedFiles   int64
}

func (b *fakeBackend) objects() []string {
	paths, _ := filepath.Glob(b.dir + "/cache/*/*/D*")
	return paths
}

func (b *fakeBackend) need() (need, error) {
	over := int64(len(b.objects()) - b.room)
	return need{culling: over > 0, excess: usage.Amount{Files: over}, released: b.released, nothingToCull: b.nothingToCull}, nil
}

func (b *fakeBackend) cull(dir *disk.File, path, name string) error {
	if path == "" || b.busy[name[1:]] { // no volume may go
		return unix.EBUSY
	}
	if b.culled += name[1:]; b.onCull != nil {
		b.onCull()
	}
	return dir.Unlink(name)
}

func (b *fakeBackend) beginCount(bool) (func(usage.Amount) error, error) {
	b.scans, b.nothingToCull = b.scans+1, false
	return func(usage.Amount) error { return nil }, nil
}

func (*fakeBackend) isAttached(*disk.File, string) bool { return false }
func (b *fakeBackend) reaped(freed usage.Amount)        { b.reapedFiles += freed.Files }

func (b *fakeBackend) setNothingToCull() error {
	b.nothingToCull = true
	return nil
}

func (b *fakeBackend) path(name rune) string {
	return fmt.Sprintf("%s/cache/Iv/@%02x/D%c", b.dir, name%3, name)
}

// newCuller makes an object for each letter of names, the least recently used first.
func newCuller(t *testing.T, names string, room int) (*culler, *fakeBackend) {
	t.Helper()
	b := &fakeBackend{dir: tk.Scratch(t), room: room}
	for i, name := range names {
		tk.WriteFile(t, b.path(name), nil)
		tk.Check(t, os.Chtimes(b.path(name), time.Unix(int64(1000+i), 0), time.Time{}))
	}
	open := func(name string) *disk.File {
		dir, err := disk.OpenRoot(b.dir+"/"+name, true)
		tk.Check(t, err)
		t.Cleanup(dir.Close)
		return dir
	}
	return &culler{
		backend: b, cache: open("cache"), graveyard: open("graveyard"), log: slog.New(slog.DiscardHandler),
		progress: new(progress), resume: Options{}.resume(4096),
	}, b
}

func TestOldestGoFirstUnlessInUse(t *testing.T) {
	c, b := newCuller(t, "hgfedcba", 4)
	b.busy = map[string]bool{"g": true}
	tk.Check(t, c.round(t.Context()))
	tk.Equal(t, "culled", b.culled, "hfed")
	objects, _ := c.progress.Culled()
	tk.Equal(t, "objects counted", objects, 4)
	tk.Equal(t, "still culling", c.progress.Culling(), false)
}

func TestAnObjectUsedSinceTheScanStays(t *testing.T) {
	c, b := newCuller(t, "abcd", 2)
	b.onCull = func() { tk.Check(t, os.Chtimes(b.path('b'), time.Now(), time.Time{})) }
	tk.Check(t, c.round(t.Context()))
	tk.Equal(t, "culled", b.culled, "ac")
}

func TestOneScanServesSeveralRounds(t *testing.T) {
	c, b := newCuller(t, "abcdef", 6)
	for ; b.room > 2; b.room-- {
		tk.Check(t, c.round(t.Context()))
	}
	tk.Equal(t, "culled", b.culled, "abc")
	tk.Equal(t, "scans", b.scans, 1)
}

func TestAVainScanIsRepeatedOnlyOnceEnoughIsReleased(t *testing.T) {
	c, b := newCuller(t, "ab", 1)
	c.resume, b.busy = Options{ResumeBlocks: -1, ResumeFiles: 3}.resume(4096), map[string]bool{"a": true, "b": true}
	tk.Check(t, c.round(t.Context()))
	tk.Equal(t, "writers were told", b.nothingToCull, true)
	b.busy = nil
	for _, want := range []string{"", "", "a"} {
		b.released = b.released.Plus(usage.Amount{Bytes: 1 << 40, Files: 1})
		tk.Check(t, c.round(t.Context()))
		tk.Equal(t, "culled", b.culled, want)
	}
	tk.Equal(t, "scans", b.scans, 2)
}

func TestNoCullStillEmptiesTheGraveyard(t *testing.T) {
	c, b := newCuller(t, "ab", 0)
	c.noCull = true
	tk.WriteFile(t, b.dir+"/graveyard/grave/@00/Dx", nil)
	tk.Check(t, os.Symlink(b.dir+"/cache", b.dir+"/graveyard/grave/link"))
	tk.Check(t, c.round(t.Context()))
	tk.Equal(t, "graves", len(tk.Names(t, b.dir+"/graveyard")), 0)
	tk.Equal(t, "files reported", b.reapedFiles, 4)
	tk.Equal(t, "objects", len(b.objects()), 2)
}

func TestTheTableKeepsTheOldestThatFit(t *testing.T) {
	name := strings.Repeat("n", tableBytes/4-candidateCost)
	for least, want := range map[int][]int64{0: {1, 2, 3, 4}, 6: {1, 2, 3, 4, 5, 6}} {
		table := candidateTable{budget: tableBytes, least: least}
		for _, atime := range []int64{8, 3, 7, 1, 6, 5, 2, 9, 4} {
			table.offer(candidate{age: age{stamp: store.Stamp(atime)}, name: name})
		}
		var got []int64
		for _, c := range table.sorted() {
			got = append(got, int64(c.stamp))
		}
		if !slices.Equal(got, want) || !table.overflow {
			t.Errorf("with at least %d: kept %v, and overflow is %v", least, got, table.overflow)
		}
	}
}
