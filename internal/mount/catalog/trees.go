package catalog

import (
	"github.com/cachefilesd-go/cachefilesd-go/internal/packed"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Listings are stored by path, so that pins cover them. All under a folder has to go or move with it.

// A tree has a folder's listings, by their paths from there.
type tree map[string]*folder

// takeTree takes the listings of the folder that has tie out of the catalog. If that is 0, there are none.
func (c *Catalog) takeTree(path string, tie uint64) tree {
	if tie == 0 {
		return nil
	}
	taken := tree{}
	var take func(inside string, tie uint64)
	take = func(inside string, tie uint64) {
		at := source.Join(path, inside)
		f, err := c.listing(at, tie)
		if c.obsolete[at] = true; err != nil {
			return
		}
		taken[inside] = f
		c.folders.Remove(at)
		for name, record := range f.all() {
			if in := packed.Reader(record); name != "" {
				if tie := in.Uint(); tie != 0 {
					take(source.Join(inside, name), tie)
				}
			}
		}
	}
	take("", tie)
	return taken
}

// An end is what has one of the two paths of a rename.
type end struct {
	record string // "" if the catalog has none
	below  tree
}

func (c *Catalog) takeEnd(path string) (e end) {
	c.noteChange(path, c.Stamp())
	dir, name := split(path)
	if f, err := c.folderAt(dir, false); err == nil {
		r, _ := c.recordIn(f, name)
		e = end{f.get(name), c.takeTree(path, r.tie)}
		c.put(f, name, "")
	}
	return e
}

func (c *Catalog) putEnd(path string, e end) {
	dir, name := split(path)
	f, err := c.folderAt(dir, true)
	if err != nil {
		return
	} else if e.record == "" {
		e.record = new(Record).pack(c.salt)
	}
	c.put(f, name, e.record)
	for inside, f := range e.below {
		f.edits++
		c.add(source.Join(path, inside), f)
	}
}

// Renamed notes a rename of ours, or with exchange, that two paths have changed places.
func (c *Catalog) Renamed(from, to string, exchange bool) {
	defer c.lock()()
	moved, replaced := c.takeEnd(from), c.takeEnd(to)
	if c.putEnd(to, moved); exchange {
		c.putEnd(from, replaced)
	}
}

// Evict forgets all that is under path.
func (c *Catalog) Evict(path string) {
	defer c.lock()()
	dir, name := split(path)
	f, err := c.folderAt(dir, false)
	switch {
	case err != nil || f.get(name) == "":
	case path != "":
		c.edit(f, path, func(r *Record) { r.tie = 0 })
	default:
		for name := range f.all() {
			if name != "" {
				c.remove(f, name)
			}
		}
		f.complete, c.origin.saved = false, false
		f.edits++
	}
}
