package catalog

import (
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/packed"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// About what a folder weighs beside its entries, and a change that is not merged in.
const folderCost, changeCost = 400, 200

// A folder is one listing in memory. It stays as it is stored, with its changes on the side.
type folder struct {
	tie uint64
	// complete says that a name which it lacks was missing.
	complete bool

	entries string            // each name and its packed record, in the order of the names
	starts  []int32           // of each in entries
	changes map[string]string // "" for a name that has gone
	weight  int               // as it is counted in Catalog.bytes

	edits, saved uint64    // it is dirty while these differ
	savedAt      time.Time // or when it was last seen to be in the cache
	used         bool      // since then
}

func decodeFolder(content []byte) *folder {
	in := packed.Reader(content)
	f := &folder{tie: in.Uint()}
	in.Flags(&f.complete)
	f.setEntries(string(in))
	return f
}

func (f *folder) setEntries(entries string) {
	f.entries, f.starts, f.changes = entries, nil, nil
	for in := packed.Reader(entries); in != ""; in.Text() {
		f.starts = append(f.starts, int32(len(entries)-len(in)))
		in.Text()
	}
}

// encode merges the changes in, and returns the bytes to store.
func (f *folder) encode() []byte {
	var w packed.Writer
	w.Uint(f.tie)
	w.Flags(f.complete)
	head := len(w)
	for name, record := range f.all() {
		w.Text(name)
		w.Text(record)
	}
	f.setEntries(string(w[head:]))
	return w
}

func (f *folder) cost() int {
	return folderCost + len(f.entries) + 4*len(f.starts) + changeCost*len(f.changes)
}

func (f *folder) isDirty() bool { return f.edits != f.saved }

func (f *folder) at(start int32) (name, record string) {
	in := packed.Reader(f.entries[start:])
	return in.Text(), in.Text()
}

// get returns "" for a name that it lacks.
func (f *folder) get(name string) string {
	if record, changed := f.changes[name]; changed {
		return record
	}
	i, found := slices.BinarySearchFunc(f.starts, name, func(start int32, name string) int {
		have, _ := f.at(start)
		return strings.Compare(have, name)
	})
	if !found {
		return ""
	}
	_, record := f.at(f.starts[i])
	return record
}

// set reports whether that has changed anything.
func (f *folder) set(name, record string) bool {
	if f.get(name) == record {
		return false
	} else if f.changes == nil {
		f.changes = map[string]string{}
	}
	f.changes[strings.Clone(name)] = record
	f.edits++
	return true
}

// all yields the names in order, with their records. The folder may be changed meanwhile.
func (f *folder) all() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		changed := slices.Sorted(maps.Keys(f.changes))
		for starts := f.starts; len(starts)+len(changed) > 0; {
			var name, record string
			if len(starts) > 0 {
				name, record = f.at(starts[0])
			}
			stored := len(starts) > 0 && (len(changed) == 0 || name <= changed[0])
			if stored {
				starts = starts[1:]
			}
			if !stored || len(changed) > 0 && name == changed[0] {
				name, record, changed = changed[0], f.changes[changed[0]], changed[1:]
			}
			if record != "" && !yield(name, record) {
				return
			}
		}
	}
}

// hasInAnotherCase reports whether the folder lacks name, and has it in another case.
func (f *folder) hasInAnotherCase(name string) bool {
	if f.get(name) != "" {
		return false
	}
	for have := range f.all() {
		if strings.EqualFold(have, name) {
			return true
		}
	}
	return false
}

func (f *folder) hasJust(entries []source.Entry) bool {
	count := 0
	for name := range f.all() {
		if name != "" {
			count++
		}
	}
	return f.complete && count == len(entries) && !slices.ContainsFunc(entries, func(e source.Entry) bool { return f.get(e.Name) == "" })
}
