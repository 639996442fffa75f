package mount

import (
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A file is one file, folder or other object of the source that the kernel knows.
type file struct {
	isFolder bool   // never changes
	number   uint64 // its inode number, if the source has none; never changes

	// Guarded by tree.mu.
	links    []link // newest first; an orphan keeps its last
	orphan   bool   // no name leads to it any more
	moving   bool   // its name is being changed; routes wait
	routes   int32  // how many routes lead through it
	children map[string]*file
	faces    []*face
	current  *face     // the one that look-ups give; nil if they need a new one
	indexed  source.ID // its key in tree.linked, if it has one

	mu      sync.Mutex // guards the rest
	version content.Version
	stamp   uint64          // the clock when version was asked for, or last changed by us
	checked uint64          // the same, but only if the server itself answered
	seen    time.Time       // when it was asked for
	told    uint32          // counts the changes that the kernel's attributes must follow
	pages   uint32          // counts the changes that its page cache must follow
	racy    bool            // it was opened before version had settled
	cached  string          // the path that its data was last cached under
	moved   uint64          // the last move of a folder that cached has been cleared for
	renamed uint64          // for a folder, the clock when we last changed its names
	open    *openFile       // nil unless it is open
	closing <-chan struct{} // closed once its last open has let go of the source
}

// A link is one name of a file.
type link struct {
	dir     *file
	name    string
	expires time.Time // when the kernel stops trusting it
}

// A face is one kernel inode of a file.
type face struct {
	id      uint64
	file    *file
	lookups uint64 // guarded by tree.mu

	// Guarded by file.mu.
	told, pages uint32   // the file's counts that the kernel has caught up with
	handles     int32    // open on it
	backing     *backing // set while those are in passthrough
}

// A tree is the names that the kernel knows.
type tree struct {
	root    *file
	changed tasks.Signal // a route or a move has ended

	mu     sync.Mutex
	faces  map[uint64]*face
	linked map[source.ID]*file // the files that have several names
	lastID uint64
}

func newTree(top source.Attr) *tree {
	root := &file{isFolder: true, number: fuse.FUSE_ROOT_ID, version: content.Seen(top)}
	root.current = &face{id: fuse.FUSE_ROOT_ID, file: root, lookups: 1}
	root.faces = []*face{root.current}
	return &tree{
		root: root, lastID: fuse.FUSE_ROOT_ID,
		faces: map[uint64]*face{fuse.FUSE_ROOT_ID: root.current}, linked: map[source.ID]*file{},
	}
}

// face returns the face that the kernel calls id, or nil.
func (t *tree) face(id uint64) *face {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.faces[id]
}

// show returns f's current face, and counts one more look-up of it. The caller
// holds f.mu.
func (t *tree) show(f *file) *face {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f.current == nil {
		t.lastID++
		f.current = &face{id: t.lastID, file: f, pages: f.pages}
		f.faces = append(f.faces, f.current)
		t.faces[t.lastID] = f.current
	}
	f.current.lookups++
	return f.current
}

// retire makes the next look-up of fc's file give another face.
func (t *tree) retire(fc *face) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if fc.file.current == fc {
		fc.file.current = nil
	}
}

func (t *tree) isCurrent(fc *face) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return fc.file.current == fc
}

func (t *tree) facesOf(f *file) []*face {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(f.faces)
}

func (t *tree) isOrphan(f *file) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return f.orphan
}

// forget takes count look-ups from a face.
func (t *tree) forget(id, count uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	fc := t.faces[id]
	if fc == nil || id == fuse.FUSE_ROOT_ID {
		return
	}
	if fc.lookups -= min(count, fc.lookups); fc.lookups > 0 {
		return
	}
	f := fc.file
	delete(t.faces, id)
	f.faces = slices.DeleteFunc(f.faces, func(other *face) bool { return other == fc })
	if f.current == fc {
		f.current = nil
	}
	t.pruneLocked(f)
}

// pruneLocked takes f out of the tree if nothing needs it there.
func (t *tree) pruneLocked(f *file) {
	if len(f.faces) > 0 || len(f.children) > 0 || f.routes > 0 || f.moving || f.orphan {
		return
	}
	for _, l := range slices.Clone(f.links) {
		t.unlinkLocked(l.dir, l.name, f)
	}
}

// child returns the file that dir has under name, or nil.
func (t *tree) child(dir *file, name string) *file {
	t.mu.Lock()
	defer t.mu.Unlock()
	return dir.children[name]
}

// enter returns the file that dir has under name, with a route through it to be
// ended by leave. If there is none, it is another name's file that attr shows
// to be the same, or else a new one.
func (t *tree) enter(dir *file, name string, attr source.Attr) (f *file, isNew bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f = dir.children[name]; f == nil {
		if hasOtherNames(attr) {
			f = t.linked[attr.ID]
		}
		if isNew = f == nil; isNew {
			t.lastID++
			f = &file{isFolder: attr.IsDir(), number: t.lastID, version: content.Seen(attr)}
		}
		t.linkLocked(dir, name, f)
	}
	t.indexLocked(f, attr)
	f.routes++
	return f, isNew
}

func (t *tree) indexLocked(f *file, attr source.Attr) {
	if hasOtherNames(attr) && t.linked[attr.ID] == nil && f.indexed == (source.ID{}) {
		t.linked[attr.ID], f.indexed = f, attr.ID
	}
}

// A source that counts links has real inode numbers, even if they are not stable.
func hasOtherNames(attr source.Attr) bool { return attr.Nlink > 1 && !attr.IsDir() }

func (t *tree) leave(f *file) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.leaveLocked(f)
}

func (t *tree) leaveLocked(f *file) {
	if f.routes--; f.routes == 0 {
		if f.moving {
			t.changed.Broadcast()
		}
		t.pruneLocked(f)
	}
}

func (t *tree) linkLocked(dir *file, name string, f *file) {
	if f.orphan {
		f.links, f.orphan = nil, false
	}
	f.links = slices.Insert(f.links, 0, link{dir: dir, name: name})
	if dir.children == nil {
		dir.children = map[string]*file{}
	}
	dir.children[name] = f
}

// unlink takes a name from f, if f still has it. known says that the kernel
// knows of that. If not, the name must not lead on to f by way of its others, so
// those get a new face.
func (t *tree) unlink(l link, f *file, known bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if i := slices.IndexFunc(f.links, l.is); i >= 0 && !known && len(f.links) > 1 && f.links[i].expires.After(time.Now()) {
		f.current = nil
	}
	t.unlinkLocked(l.dir, l.name, f)
}

func (t *tree) unlinkLocked(dir *file, name string, f *file) {
	if dir.children[name] != f {
		return
	}
	if delete(dir.children, name); len(dir.children) == 0 {
		dir.children = nil
	}
	if f.orphan = len(f.links) == 1; !f.orphan {
		f.links = slices.DeleteFunc(f.links, link{dir: dir, name: name}.is)
	} else {
		t.unindexLocked(f)
	}
	t.pruneLocked(dir)
}

// trust notes until when the kernel trusts a name of f.
func (t *tree) trust(dir *file, name string, f *file, expires time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if i := slices.IndexFunc(f.links, link{dir: dir, name: name}.is); i >= 0 {
		f.links[i].expires = expires
		f.links[0], f.links[i] = f.links[i], f.links[0]
	}
}

// unindex keeps further names from being taken for f's.
func (t *tree) unindex(f *file) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unindexLocked(f)
}

func (t *tree) unindexLocked(f *file) {
	if t.linked[f.indexed] == f {
		delete(t.linked, f.indexed)
	}
	f.indexed = source.ID{}
}

// disown takes all of f's names.
func (t *tree) disown(f *file) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, l := range slices.Clone(f.links) {
		t.unlinkLocked(l.dir, l.name, f)
	}
}

// addName gives f the name l, which is free.
func (t *tree) addName(l link, f *file, attr source.Attr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.linkLocked(l.dir, l.name, f)
	t.indexLocked(f, attr)
}

// swapNames gives each of two names to the file that has the other, if any does.
func (t *tree) swapNames(a, b link) {
	t.mu.Lock()
	defer t.mu.Unlock()
	fileA, fileB := a.dir.children[a.name], b.dir.children[b.name]
	delete(a.dir.children, a.name)
	delete(b.dir.children, b.name)
	for _, m := range []struct {
		f        *file
		from, to link
	}{{fileA, a, b}, {fileB, b, a}} {
		if m.f == nil {
			continue
		}
		// The kernel's name keeps its timeout as it moves.
		i := slices.IndexFunc(m.f.links, m.from.is)
		expires := m.f.links[i].expires
		m.f.links = slices.Delete(m.f.links, i, i+1)
		t.linkLocked(m.to.dir, m.to.name, m.f)
		m.f.links[0].expires = expires
	}
}

func (l link) is(other link) bool { return l.dir == other.dir && l.name == other.name }
