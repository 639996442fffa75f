package prefetch

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// A tree has the names of each folder by its path, which ends in a slash. All of them are known.
type tree struct {
	names map[string][]string

	mu      sync.Mutex
	readied []string
}

// take returns the paths that have been readied since it was last called.
func (t *tree) take() string {
	synctest.Wait()
	defer func() { t.readied = nil }()
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(t.readied))), " ")
}

type branch struct {
	*tree
	path string
}

func (b branch) Names(context.Context) ([]string, error)      { return slices.Clone(b.names[b.path]), nil }
func (b branch) Relist(ctx context.Context) ([]string, error) { return b.Names(ctx) }
func (b branch) Known(int) []string                           { return slices.Clone(b.names[b.path]) }

func (b branch) Subfolder(name string) (SweptFolder, bool) {
	below := branch{b.tree, b.path + name + "/"}
	return below, b.names[below.path] != nil
}

func (b branch) Ready(_ context.Context, name string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.readied = append(b.readied, b.path+name)
}

func TestLookupsInOneFolderStartASweep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := &tree{names: map[string][]string{"/": {"a", "b", "c", "d", "e"}}}
		s, top := NewStatahead(t.Context(), new(tasks.Group)), branch{tr, "/"}
		for _, name := range []string{"d", "a", "c"} {
			time.Sleep(2 * visitTime)
			s.LookingUp(1, top, name, false)
		}
		s.LookingUp(1, top, "a", false)
		tk.Equal(t, "readied after look-ups far apart", tr.take(), "")
		s.LookingUp(1, top, "d", false)
		tk.Equal(t, "readied after three close together", tr.take(), "/a /b /c /e")
	})
}

func TestAThreadThatOnlyListsWantsNoAttributes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := &tree{names: map[string][]string{"/": {"a", "b", "c"}}}
		s, top, next := NewStatahead(t.Context(), new(tasks.Group)), branch{tr, "/"}, branch{tr, "/next/"}
		s.Listed(top)
		tk.Equal(t, "wanted after a listing", s.WantsAttrs(1, next), false)
		s.LookingUp(1, top, "a", false)
		s.LookingUp(1, top, "b", false)
		tk.Equal(t, "readied", tr.take(), "/a /c")
		tk.Equal(t, "wanted after look-ups", s.WantsAttrs(1, next), true)
		tk.Equal(t, "wanted by another thread", s.WantsAttrs(2, next), false)
	})
}

func TestAThreadThatGainsIsSweptForBelowToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := &tree{names: map[string][]string{"/x/": {"a", "d"}, "/x/d/": {"b", "c"}}}
		s := NewStatahead(t.Context(), new(tasks.Group))
		s.LookingUp(1, branch{tr, "/"}, "f", true)
		s.LookingUp(1, branch{tr, "/x/"}, "a", false)
		tk.Equal(t, "readied", tr.take(), "/x/d /x/d/b /x/d/c")
	})
}

func TestSweepsForNothingUseUpTheirCredit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const folders, files = 100, 100
		tr := &tree{names: map[string][]string{}}
		for i := range folders * files {
			path := fmt.Sprintf("/%d/", i/files)
			tr.names[path] = append(tr.names[path], fmt.Sprint(i%files))
		}
		s := NewStatahead(t.Context(), new(tasks.Group))
		for path := range tr.names {
			for _, name := range []string{"70", "3", "41"} {
				s.LookingUp(1, branch{tr, path}, name, false)
			}
			synctest.Wait()
		}
		if got := len(strings.Fields(tr.take())); got < maxCredit || got > maxCredit+folders {
			t.Errorf("%d names were readied, want about %d", got, maxCredit)
		}
	})
}

func TestOnlyAWalkOfATreeIsGoneAheadOf(t *testing.T) {
	for into, want := range map[string]string{"a": "/a /a/x /a/y /b /c", "b": ""} {
		synctest.Test(t, func(t *testing.T) {
			tr := &tree{names: map[string][]string{"/": {"a", "b", "c"}, "/a/": {"x", "y"}, "/b/": {"z"}}}
			d, top := NewDescent(t.Context(), new(tasks.Group)), branch{tr, "/"}
			d.Listed(Listing{Thread: 1, Folder: top, ID: 1})
			d.Listed(Listing{Thread: 1, Folder: branch{tr, "/" + into + "/"}, ID: 2, Parent: top, ParentID: 1, Name: into})
			tk.Equal(t, "readied after a step into "+into, tr.take(), want)
		})
	}
}
