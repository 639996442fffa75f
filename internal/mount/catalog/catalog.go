// Package catalog keeps what a source has last said of its names, attributes and
// symlinks, for when it is away. Each folder is one object in the volume, which
// docs/format.md describes. Nothing in here is ever an answer while the source can give one.
//
// Trouble with the cache loses changes, and so leaves an older answer or none.
package catalog

import (
	"math"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// ErrUnknown means that the catalog cannot say.
const ErrUnknown = source.ErrAway

const (
	listingAux = "listing 1"
	// maxStamps is how many changes a slow answer can be overtaken by, and still be known for older.
	maxStamps = 16 << 10
	maxLinked = 16 << 10
)

func listingKey(path string) string { return content.Key(store.FolderKey(path, "")) }

// A Catalog is that of one volume. It is safe for concurrent use.
type Catalog struct {
	volume    *volume.Volume
	foldsCase bool
	salt      uint64
	clock     atomic.Uint64
	saving    sync.Mutex    // held for the whole of a save; taken before mu
	crowded   chan struct{} // asks for a save before its time

	mu       sync.Mutex // guards the rest; held while a listing is read from the cache
	folders  *simplelru.LRU[string, *folder]
	bytes    int
	obsolete map[string]bool      // the paths whose stored listings are to go
	stamps   [2]map[string]uint64 // of the last changes by path; the newer first
	origin   savedOrigin
	// linked has the latest attributes of files that have several names, and so several records.
	linked *simplelru.LRU[source.ID, source.Attr]
}

// New returns the catalog in a volume. Call [Catalog.Run] to have it saved.
func New(v *volume.Volume, info source.Info) *Catalog {
	c := &Catalog{
		volume: v, foldsCase: info.FoldsCase, salt: rand.Uint64() | 1<<62, crowded: make(chan struct{}, 1),
		obsolete: map[string]bool{}, stamps: [2]map[string]uint64{{}},
	}
	c.folders, _ = simplelru.NewLRU(math.MaxInt, func(_ string, f *folder) { c.bytes -= f.weight }) // they fail only for no size
	c.linked, _ = simplelru.NewLRU[source.ID, source.Attr](maxLinked, nil)
	return c
}

// Stamp returns a number that is higher than all before it. Take one before the source is asked,
// so that a slow answer never overrules a newer one.
func (c *Catalog) Stamp() uint64 { return c.clock.Add(1) }

func (c *Catalog) isOvertaken(path string, stamp uint64) bool {
	return max(c.stamps[0][path], c.stamps[1][path]) > stamp
}

func (c *Catalog) noteChange(path string, stamp uint64) {
	if len(c.stamps[0]) >= maxStamps {
		c.stamps = [2]map[string]uint64{{}, c.stamps[0]}
	}
	c.stamps[0][path] = stamp
}

// split takes the top for an entry of itself, with no name.
func split(path string) (dir, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

// listing returns the folder at path that has tie, or an empty one.
func (c *Catalog) listing(path string, tie uint64) (*folder, error) {
	f, ok := c.folders.Get(path)
	if !ok {
		stored, err := inner.Of(c.volume).ReadWhole(listingKey(path), listingAux)
		if err != nil {
			return nil, ErrUnknown
		}
		f = decodeFolder(stored)
	}
	if f.tie != tie {
		f, ok = &folder{tie: tie}, false
	}
	if f.used = true; !ok {
		c.add(path, f)
	}
	return f, nil
}

func (c *Catalog) add(path string, f *folder) {
	c.folders.Remove(path)
	c.folders.Add(path, f)
	f.weight = 0
	c.weigh(f)
}

func (c *Catalog) weigh(f *folder) { c.bytes, f.weight = c.bytes-f.weight+f.cost(), f.cost() }

// folderAt returns the folder at path. With create, the source has shown that there is one.
func (c *Catalog) folderAt(path string, create bool) (*folder, error) {
	if path == "" {
		return c.listing("", 0)
	}
	dir, name := split(path)
	parent, err := c.folderAt(dir, create)
	if err != nil {
		return nil, err
	}
	r, err := c.recordIn(parent, name)
	switch isFolder := err == nil && r.Type == unix.S_IFDIR; {
	case isFolder && r.tie != 0:
	case create:
		if !isFolder {
			r = Record{Entry: source.Entry{Type: unix.S_IFDIR}}
		}
		r.tie = rand.Uint64() | 1
		c.put(parent, name, r.pack(c.salt))
	case err != nil:
		return nil, err
	case isFolder || r.Type == 0:
		return nil, ErrUnknown
	default:
		return nil, unix.ENOTDIR
	}
	return c.listing(path, r.tie)
}

func (c *Catalog) recordIn(f *folder, name string) (Record, error) {
	switch text := f.get(name); {
	case text != "":
		return unpackRecord(name, text, c.salt), nil
	case !f.complete || name == "" || c.foldsCase && f.hasInAnotherCase(name):
		return Record{Entry: source.Entry{Name: name}}, ErrUnknown
	}
	return Record{Entry: source.Entry{Name: name}}, unix.ENOENT
}

// put reports whether it has changed anything.
func (c *Catalog) put(f *folder, name, record string) bool {
	defer c.weigh(f)
	return f.set(name, record)
}

// Get returns the record of path. It gives ENOENT or ENOTDIR only if the source has shown that, and else ErrUnknown.
func (c *Catalog) Get(path string) (Record, error) {
	defer c.lock()()
	dir, name := split(path)
	f, err := c.folderAt(dir, false)
	if err != nil {
		return Record{}, err
	}
	r, err := c.recordIn(f, name)
	return c.latest(r), err
}

// latest brings r up to what has been seen of its file under any name.
func (c *Catalog) latest(r Record) Record {
	if r.Attr == nil || !r.Attr.HasOtherNames() {
		return r
	}
	if other, ok := c.linked.Get(r.Attr.ID); ok && other.Ctime.Time().After(r.Attr.Ctime.Time()) {
		r.SetAttr(other)
	} else {
		c.linked.Add(r.Attr.ID, *r.Attr)
	}
	return r
}

// List returns the records of all that is in a folder, or an error.
func (c *Catalog) List(path string) (records []Record, _ error) {
	defer c.lock()()
	f, err := c.folderAt(path, false)
	if err != nil {
		return nil, err
	} else if !f.complete {
		return nil, ErrUnknown
	}
	for name, text := range f.all() {
		if name != "" {
			records = append(records, c.latest(unpackRecord(name, text, c.salt)))
		}
	}
	return records, nil
}

// Lists reports whether the listing of a folder has just the names of entries.
func (c *Catalog) Lists(path string, entries []source.Entry) bool {
	defer c.lock()()
	f, err := c.folderAt(path, false)
	return err == nil && f.hasJust(entries)
}

// Seen notes the attributes of path, for which the source was asked at stamp.
func (c *Catalog) Seen(path string, attr source.Attr, stamp uint64) {
	defer c.lock()()
	if c.isOvertaken(path, stamp) {
		return
	} else if attr.HasOtherNames() || c.linked.Contains(attr.ID) {
		c.linked.Add(attr.ID, attr)
	}
	dir, name := split(path)
	f, err := c.folderAt(dir, true)
	if err != nil || c.foldsCase && f.hasInAnotherCase(name) {
		return
	}
	if c.edit(f, path, func(r *Record) { r.SetAttr(attr) }) {
		c.noteChange(path, stamp)
	}
}

// edit changes or adds the record of path, which is in f, and reports whether that has made a difference.
func (c *Catalog) edit(f *folder, path string, change func(*Record)) bool {
	_, name := split(path)
	r, _ := c.recordIn(f, name)
	tie := r.tie
	if change(&r); r.tie != tie {
		c.takeTree(path, tie)
	}
	return c.put(f, name, r.pack(c.salt))
}

// Amend changes the record of path, if there is one.
func (c *Catalog) Amend(path string, change func(*Record)) {
	defer c.lock()()
	c.amend(path, change)
}

func (c *Catalog) amend(path string, change func(*Record)) {
	dir, name := split(path)
	if f, err := c.folderAt(dir, false); err == nil && f.get(name) != "" {
		c.edit(f, path, change)
	}
}

// Gone notes that nothing has path.
func (c *Catalog) Gone(path string, stamp uint64) {
	defer c.lock()()
	dir, name := split(path)
	if f, err := c.folderAt(dir, false); err == nil && name != "" && f.get(name) != "" && !c.isOvertaken(path, stamp) {
		c.remove(f, path)
		c.noteChange(path, stamp)
	}
}

func (c *Catalog) remove(f *folder, path string) {
	_, name := split(path)
	r, _ := c.recordIn(f, name)
	c.takeTree(path, r.tie)
	c.put(f, name, "")
}

// Listed notes all the entries of a folder.
func (c *Catalog) Listed(path string, entries []source.Entry, stamp uint64) {
	defer c.lock()()
	f, err := c.folderAt(path, true)
	if err != nil {
		return
	}
	if !f.hasJust(entries) {
		c.amend(path, (*Record).endListingGrants)
	}
	listed := make(map[string]bool, len(entries))
	for _, e := range entries {
		if listed[e.Name] = true; !c.isOvertaken(source.Join(path, e.Name), stamp) {
			c.edit(f, source.Join(path, e.Name), func(r *Record) { r.setListed(e) })
		}
	}
	for name := range f.all() {
		if name != "" && !listed[name] && !c.isOvertaken(source.Join(path, name), stamp) {
			c.remove(f, source.Join(path, name))
		}
	}
	if !f.complete {
		f.complete = true
		f.edits++
	}
}

// Made notes that we have made a file of some kind at path, which is 0 if we do not know it.
func (c *Catalog) Made(path string, kind uint32) {
	defer c.lock()()
	c.noteChange(path, c.Stamp())
	dir, _ := split(path)
	f, err := c.folderAt(dir, true)
	if err != nil {
		return
	}
	c.edit(f, path, func(r *Record) { *r = Record{Entry: source.Entry{Type: kind}} })
	if kind != unix.S_IFDIR {
		return
	}
	if f, err = c.folderAt(path, true); err == nil {
		f.complete = true
		f.edits++
	}
}

// Removed notes that we have removed path.
func (c *Catalog) Removed(path string) {
	defer c.lock()()
	c.noteChange(path, c.Stamp())
	dir, _ := split(path)
	if f, err := c.folderAt(dir, false); err == nil {
		c.remove(f, path)
	}
}
