package coherence

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/diagram"
)

func TestDiagramIsCurrent(t *testing.T) { diagram.Check(t, "file", lifecycle.Mermaid) }

// oneName is the Host of a file that is never opened.
type oneName struct{ Host }

func (oneName) Paths() []string          { return []string{"f"} }
func (oneName) Changed(_, _ source.Attr) {}

func attrOf(numbering source.Numbering, ino uint64, size int64) source.Attr {
	return source.Attr{ID: source.ID{Ino: ino}, Numbering: numbering, Mode: unix.S_IFREG, Nlink: 1, Size: size, Mtime: source.Time{Sec: size, Nsec: 1}}
}

func (fs *Files) observation(attr source.Attr) source.Observation {
	seen := fs.Asking()
	seen.Attr = attr
	return seen
}

func closedFile(attr source.Attr) *File {
	f, files := new(File), NewFiles(nil)
	f.Init(files, oneName{}, files.observation(attr))
	return f
}

func (f *File) see(t *testing.T, seen source.Observation) {
	t.Helper()
	tk.Equal(t, "the same file", f.Observe(context.Background(), &Look{Observation: seen}), true)
}

func (f *File) grow(t *testing.T, size int64) {
	t.Helper()
	f.see(t, f.files.observation(attrOf(source.Lasting, 2, size)))
}

func lacks(f *File) [3]bool { c := f.Catchup(); return [3]bool{c.DropAttrs, c.DropPages, c.Resize} }

func catchUp(f *File, c Catchup, measured int64) {
	f.AttrsDropped(c)
	f.PagesDropped(c)
	f.Measured(c, measured)
}

func TestNoReplyCountsAsApplied(t *testing.T) {
	f := closedFile(attrOf(source.Lasting, 2, 100))
	f.Tell()
	tk.Equal(t, "what a new inode lacks", lacks(f), [3]bool{})
	f.grow(t, 200)
	f.Tell()
	tk.Equal(t, "after a change and a reply", lacks(f), [3]bool{true, true, true})
	catchUp(f, f.Catchup(), 100)
	tk.Equal(t, "after the old size was measured", lacks(f), [3]bool{false, false, true})
	catchUp(f, f.Catchup(), 200)
	tk.Equal(t, "after the new one was", lacks(f), [3]bool{})
	f.EndedAt(150)
	tk.Equal(t, "after a short read", lacks(f), [3]bool{false, false, true})
}

func TestAChangeDuringACatchupNeedsAnother(t *testing.T) {
	f := closedFile(attrOf(source.Lasting, 2, 100))
	f.Tell()
	f.grow(t, 200)
	c := f.Catchup()
	f.grow(t, 300)
	f.Tell()
	f.grow(t, 200)
	catchUp(f, c, 200)
	tk.Equal(t, "what the kernel lacks", lacks(f), [3]bool{true, true, true})
}

func TestASlowAnswerOverrulesNothing(t *testing.T) {
	f := closedFile(attrOf(source.Lasting, 2, 100))
	slow := f.files.observation(attrOf(source.Lasting, 2, 150))
	f.grow(t, 200)
	f.see(t, slow)
	tk.Equal(t, "size", f.Attr().Size, 200)
}

type nothing struct{ source.Object }

func (nothing) Close() error { return nil }

func TestWhatCountsAsTheSameFile(t *testing.T) {
	reborn := attrOf(source.Lasting, 2, 1)
	reborn.Handle = "another generation"
	for name, c := range map[string]struct {
		old, now             source.Attr
		held                 bool
		atItsName, elsewhere bool
	}{
		"a change":                    {attrOf(source.Lasting, 2, 1), attrOf(source.Lasting, 2, 9), false, true, true},
		"a reused number":             {attrOf(source.Lasting, 2, 1), reborn, false, false, false},
		"a number that may be reused": {attrOf(source.Unproven, 2, 1), attrOf(source.Unproven, 2, 9), false, true, false},
		"one that is held":            {attrOf(source.Unproven, 2, 1), attrOf(source.Unproven, 2, 9), true, true, true},
		"a number that sshfs forgot":  {attrOf(source.Transient, 2, 1), attrOf(source.Transient, 3, 9), false, true, false},
		"one that it cannot have":     {attrOf(source.Transient, 2, 1), attrOf(source.Transient, 3, 1), true, false, false},
		"no numbers":                  {attrOf(source.Unnumbered, 0, 1), attrOf(source.Unnumbered, 0, 1), false, true, false},
	} {
		f := closedFile(c.old)
		if c.held {
			defer f.Hold(nothing{})()
		}
		tk.Equal(t, name, [2]bool{f.Resembles(c.now), f.Recognizes(c.now)}, [2]bool{c.atItsName, c.elsewhere})
	}
}

func TestSizesThatTheKernelSetsLateLoosenTheBounds(t *testing.T) {
	f := closedFile(attrOf(source.Lasting, 2, 100))
	f.Tell()
	f.Emptying()
	catchUp(f, f.Catchup(), 100)
	tk.Equal(t, "a measurement is due while an open may yet empty the file", f.Catchup().Resize, true)
	f.Emptied()
	tk.Equal(t, "and after it", f.Catchup().Resize, true)
	catchUp(f, f.Catchup(), 100)
	tk.Equal(t, "and after that measurement", f.Catchup().Resize, false)

	synctest.Test(t, func(t *testing.T) {
		f.Forced(100)
		f.grow(t, 200)
		catchUp(f, f.Catchup(), 200)
		tk.Equal(t, "a measurement is due while a chmod's reply may undo the last", f.Catchup().Resize, true)
		time.Sleep(forceTime)
		catchUp(f, f.Catchup(), 200)
		tk.Equal(t, "and later", f.Catchup().Resize, false)
	})
}
