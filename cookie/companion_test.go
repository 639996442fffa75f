package cookie_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
)

// A key this long puts even a short record in a companion.
var longKey = strings.Repeat("long/", 800)

func companionOf(r *rig.Rig) string {
	r.T.Helper()
	paths, _ := filepath.Glob(r.Config.Dir + "/cache/*/*/ST*")
	tk.Equal(r.T, "companions", len(paths), 1)
	return paths[0]
}

func TestACommitOnlyAppendsToACompanion(t *testing.T) {
	r, f := rig.New(t), rig.NewFile(longKey, 8*rig.Granule)
	readGranules(r, f, 0)
	record := tk.ReadFile(t, companionOf(r))
	r.Restart()
	readGranules(r, f, 2, 4)
	r.Restart() // or the late close of that blob may look like another program's edit
	c := r.Acquire(f)
	tk.Check(t, c.Use())
	f.Write([]byte("ours"), 5)
	f.Resize(3 * rig.Granule)
	tk.Check(t, errors.Join(c.Write([]byte("ours"), 5), c.Resize(f.Size()), c.Update(f.Aux()), c.Unuse(), c.Relinquish(false)))
	r.Restart()
	now := tk.ReadFile(t, companionOf(r))
	tk.SameBytes(t, "the record", now[:len(record)], record)
	tk.Equal(t, "bytes added, for three granules and a removal", len(now)-len(record), 3*21+13)
	tk.Equal(t, "bytes fetched", r.Read(f), rig.Granule)
	r.CheckUsage()
}

func TestACrashInACommitLeavesTheOneBefore(t *testing.T) {
	for _, op := range []string{"fdatasync", "setxattr"} {
		r, f := rig.Faulty(t), rig.NewFile(longKey, 4*rig.Granule)
		readGranules(r, f, 0, 1)
		copied := tk.CacheDir(t)
		restore := r.Inject(func(at, path string) error {
			if at == op && (op == "setxattr" || strings.Contains(path, "/ST")) {
				tk.Run(t, "cp", "-a", r.Config.Dir, copied)
			}
			return nil
		})
		readGranules(r, f, 3)
		restore()
		tk.Equal(t, "bytes fetched after a crash at "+op, rig.On(t, cache.Config{Dir: copied, Limits: rig.Lenient}, "vol").Read(f), 2*rig.Granule)
	}
}

func TestACompanionThatIsLostIsWrittenAnew(t *testing.T) {
	r, f := rig.New(t), rig.NewFile(longKey, 2*rig.Granule)
	c := r.Acquire(f)
	reader := r.Open(c, f.Fetch)
	r.Check(reader, f, 0, 1)
	tk.Check(t, errors.Join(reader.Flush(t.Context()), r.Cache.Sync(), os.Remove(companionOf(r))))
	r.ReadVia(c, f)
	tk.Check(t, errors.Join(reader.Close(), r.Cache.Sync()))
	r.Restart()
	r.Hits(f)
}

func TestCachedReadsNoCompanion(t *testing.T) {
	r, f := rig.Faulty(t), rig.NewFile(longKey, 4*rig.Granule+7)
	readGranules(r, f, 1, 4)
	r.Restart()
	restore := r.Inject(func(op, path string) error {
		if op == "read" && strings.Contains(path, "/ST") {
			return unix.EIO
		}
		return nil
	})
	defer restore()
	cached, err := r.Volume.Cached(f.Key, f.Aux(), f.Size())
	tk.Check(t, err)
	tk.Equal(t, "bytes cached", cached, rig.Granule+7)
}
