package catalog

import (
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/fscache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func newClient(t *testing.T) *fscache.Client {
	t.Helper()
	client, err := fscache.Open(fscache.Config{Cache: cache.Config{Dir: tk.CacheDir(t), Logger: slog.New(slog.DiscardHandler)}, Volume: "v"})
	tk.Check(t, err)
	t.Cleanup(func() { tk.Check(t, client.Close()) })
	return client
}

func file(size int64) source.Attr { return source.Attr{Mode: unix.S_IFREG | 0o644, Size: size} }

var dir = source.Attr{Mode: unix.S_IFDIR | 0o755}

// A model has all that a source has, by path.
type model map[string]source.Attr

func (m model) list(path string) (entries []source.Entry) {
	for _, at := range slices.Sorted(maps.Keys(m)) {
		if parent, name := split(at); parent == path && name != "" {
			entries = append(entries, source.Entry{Name: name, Type: m[at].Type()})
		}
	}
	return entries
}

func (m model) take(path string) model {
	taken := model{}
	for at, attr := range m {
		if store.Under(at, path) {
			taken[at[len(path):]] = attr
			delete(m, at)
		}
	}
	return taken
}

func (m model) put(path string, tree model) {
	for inside, attr := range tree {
		m[path+inside] = attr
	}
}

// step changes the model as the mount would, or shows the catalog a part of it.
func (m model) step(r *rand.Rand, c *Catalog, paths []string) {
	path, other := paths[r.IntN(len(paths))], paths[r.IntN(len(paths))]
	parent, _ := split(path)
	otherParent, _ := split(other)
	attr, exists := m[path]
	switch dice := r.IntN(10); {
	case !m[parent].IsDir():
	case dice < 4 && !exists:
		m[path] = []source.Attr{dir, dir, file(r.Int64())}[r.IntN(3)]
		c.Made(path, m[path].Type())
	case dice < 3:
		c.Seen(path, attr, c.Stamp())
	case dice < 6:
		c.Listed(parent, m.list(parent), c.Stamp())
	case dice == 6 && exists:
		m.take(path)
		c.Removed(path)
	case dice == 7:
		c.Evict([]string{path, parent}[r.IntN(2)])
	case exists && m[otherParent].IsDir() && !store.Under(path, other) && !store.Under(other, path):
		moved, replaced := m.take(path), m.take(other)
		exchange := len(replaced) > 0 && r.IntN(2) == 0
		if m.put(other, moved); exchange {
			m.put(path, replaced)
		}
		c.Renamed(path, other, exchange)
	}
}

func TestEachAnswerIsTrueOrUnknown(t *testing.T) {
	paths := strings.Fields("a b c a/a a/b b/a b/b a/a/a a/b/a b/a/a")
	var answers [3]int
	for seed := range uint64(12) {
		r, v, m := rand.New(rand.NewPCG(seed, 0)), newClient(t).Volume(), model{"": dir}
		c := New(v, source.Info{})
		describe := func() (text string) {
			for _, path := range append(paths, "") {
				record, err := c.Get(path)
				attr, exists := m[path]
				switch {
				case errors.Is(err, ErrUnknown):
				case err != nil && exists, err == nil && (!exists || record.Attr != nil && *record.Attr != attr):
					t.Fatalf("seed %d: %q gives %v, %v", seed, path, record.Attr, err)
				case err != nil:
					answers[0]++
				case record.Attr != nil:
					answers[1]++
				}
				records, listErr := c.List(path)
				if listErr == nil && !slices.EqualFunc(records, m.list(path), func(r Record, e source.Entry) bool { return r.Name == e.Name }) {
					t.Fatalf("seed %d: %q lists %v, and has %v", seed, path, records, m.list(path))
				} else if listErr == nil {
					answers[2]++
				}
				text += fmt.Sprintln(path, err, record.Attr != nil, listErr)
			}
			return text
		}
		for range 300 {
			m.step(r, c, paths)
			if before := describe(); r.IntN(15) == 0 {
				tk.Check(t, c.Sync())
				c = New(v, source.Info{})
				tk.Equal(t, "what is known after a restart", describe(), before)
			}
		}
	}
	if slices.Min(answers[:]) < 1000 {
		t.Fatalf("missing names, attributes and listings were known only %v times", answers)
	}
}

func TestASlowAnswerOverrulesNoNewerOne(t *testing.T) {
	c := New(newClient(t).Volume(), source.Info{})
	c.Listed("", []source.Entry{{Name: "removed"}}, c.Stamp())
	slow := c.Stamp()
	c.Seen("grown", file(2), c.Stamp())
	c.Made("made", unix.S_IFREG)
	c.Removed("removed")

	c.Seen("grown", file(1), slow)
	c.Seen("removed", file(1), slow)
	c.Gone("made", slow)
	c.Listed("", []source.Entry{{Name: "removed"}}, slow)
	records, err := c.List("")
	tk.Check(t, err)
	tk.Equal(t, "the listing", fmt.Sprint(len(records), records[0].Name, records[0].Attr.Size, records[1].Name), "2grown2made")
}

func TestAnotherCaseIsNeitherMissingNorListed(t *testing.T) {
	c := New(newClient(t).Volume(), source.Info{FoldsCase: true})
	c.Listed("", []source.Entry{{Name: "README"}}, c.Stamp())
	c.Seen("readme", file(1), c.Stamp())
	_, err := c.Get("readme")
	tk.Is(t, err, ErrUnknown)
	records, _ := c.List("")
	tk.Equal(t, "entries", len(records), 1)
}

func TestVerdictsEndWithTheRightsThatTheyWereFor(t *testing.T) {
	later := source.Time{Sec: 1}
	for name, c := range map[string]struct {
		was    source.Attr
		change func(*source.Attr)
		lasts  uint32
	}{
		"a read":             {file(1), func(a *source.Attr) { a.Atime = later }, unix.R_OK | unix.X_OK},
		"a write":            {file(1), func(a *source.Attr) { a.Mtime, a.Ctime = later, later }, 0},
		"a new name":         {dir, func(a *source.Attr) { a.Mtime, a.Ctime = later, later }, unix.X_OK},
		"a new ACL":          {dir, func(a *source.Attr) { a.Ctime = later }, 0},
		"a chown over sshfs": {file(1), func(a *source.Attr) { a.UID++ }, 0},
	} {
		var r Record
		r.SetAttr(c.was)
		r.SetVerdict(7, unix.R_OK|unix.X_OK, 0)
		c.change(&c.was)
		r.SetAttr(c.was)
		granted, _ := r.Verdict(7)
		tk.Equal(t, "the grants that outlast "+name, granted, c.lasts)
	}
}

func TestTheBytesOfAListing(t *testing.T) {
	r := Record{Target: "to", tie: 9}
	r.SetAttr(source.Attr{
		ID: source.ID{Ino: 2, Birth: 3, Handle: "h"}, Size: 4, Blocks: 5, Atime: source.Time{Sec: 6}, Mtime: source.Time{Sec: 7, Nsec: 8}, Ctime: source.Time{Sec: 9},
		ETag: "e", Mode: unix.S_IFLNK, Nlink: 10, UID: 11, GID: 12, Rdev: 13, Numbering: source.Lasting,
	})
	r.SetXattr("x", []byte("v"), true)
	r.SetVerdict(14, unix.R_OK, unix.X_OK)
	f := &folder{tie: 1, complete: true}
	f.set("n", r.pack(0))
	tk.Equal(t, "the listing", hex.EncodeToString(f.encode()), "0101016e29090a030201020080c0020a0b0c0d0306080a0c000210040f0168016502746f010178030176010e0401")
}

func FuzzListing(f *testing.F) {
	f.Add([]byte("\x01\x01\x01n\x05\x09\x0a\x03\x02\x01"))
	f.Fuzz(func(t *testing.T, content []byte) {
		for name, text := range decodeFolder(content).all() {
			r := unpackRecord(name, text, 0)
			again := unpackRecord(name, r.pack(0), 0)
			tk.Equal(t, "the record", again.pack(0), r.pack(0))
		}
	})
}

func TestOriginsAreFoundByTheirRequest(t *testing.T) {
	client, request := newClient(t), Request{Source: "/not\xffutf8"}
	c := New(client.Volume(), source.Info{})
	c.SetOrigin(request, source.Info{Identity: "it\xff", OnDisk: true})
	tk.Check(t, c.Sync())
	found := Origins(client.Cache().Dir(), request)
	tk.Equal(t, "it is found", len(found) == 1 && found[0].Identity == "it\xff" && found[0].OnDisk, true)
	tk.Equal(t, "found for another volume", len(Origins(client.Cache().Dir(), Request{request.Source, "other"})), 0)
}

func TestEachNameOfAFileHasItsLatestVersion(t *testing.T) {
	c, attr := New(newClient(t).Volume(), source.Info{}), source.Attr{ID: source.ID{Ino: 5}, Mode: unix.S_IFREG, Nlink: 2, Numbering: source.Lasting}
	c.Seen("a", attr, c.Stamp())
	attr.Size, attr.Ctime.Sec = 1, 1
	c.Seen("b", attr, c.Stamp())
	r, _ := c.Get("a")
	tk.Equal(t, "the size of a", r.Attr.Size, 1)
}
