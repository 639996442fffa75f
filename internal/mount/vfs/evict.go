package vfs

import (
	"context"
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// Distrust has all that the mount knows of names and attributes asked about again. Cached data stays.
func (fs *FS) Distrust() {
	fs.clearAnswers()
	known := fs.tree.Subtree(fs.tree.Root())
	fs.visit(known, func(n *Node) { n.file.Touched() })
	fs.dropKnown(known, false)
}

func (fs *FS) clearAnswers() {
	fs.metadata.Clear()
	fs.listings.Clear()
	fs.grants.clear()
	fs.ahead.clear()
	fs.lastChange.Store(fs.files.Stamp())
}

// Evict drops all that we and the kernel hold of what is at or under path.
func (fs *FS) Evict(ctx context.Context, path string) error {
	if fs.tree.Find(path) == nil && fs.Contents.HasHardLinks() { // we may know the file by another name
		_ = fs.tree.Root().Value.withPath(ctx, path, func(*Node) error { return nil }) // it need not exist
	}
	return fs.EvictAll(ctx, []string{path})
}

// EvictAll is Evict for any number of paths, with one pass over the cache at most.
func (fs *FS) EvictAll(ctx context.Context, paths []string) (err error) {
	trees := content.Trees{}
	for _, path := range paths {
		trees[path] = true
	}
	links := fs.namesOutside(trees)
	for _, path := range links {
		trees[path] = true
	}
	defer fs.Contents.BeginEvict(trees)()
	fs.clearAnswers()
	var known []uint64
	var unknown []string
	for _, path := range paths {
		if top := fs.tree.Find(path); top != nil {
			known = append(known, fs.tree.Subtree(top)...)
		} else {
			unknown = append(unknown, path)
		}
	}
	fs.visit(known, func(n *Node) {
		if n.handles() > 0 && n.file.NeedsConnect() {
			_ = n.connect(ctx) // if that fails, its readers keep what they have
		}
		n.file.Evict()
	})
	if len(paths) != 1 {
		err = fs.Contents.EvictUnder(trees)
	} else if err = fs.evictContents(ctx, paths[0], known); err == nil && len(links) > 0 {
		err = fs.Contents.Evict(links...)
	}
	if err != nil {
		return err
	}
	for i := 0; i < len(paths) && fs.Offline != nil; i++ {
		fs.Offline.Evict(paths[i])
	}
	fs.dropKnown(known, true)
	for _, path := range unknown { // the kernel may trust that it is missing
		if dir := fs.tree.Find(store.FolderOf(path)); dir != nil {
			fs.expire(link{Dir: dir, Name: path[strings.LastIndexByte(path, '/')+1:]}, false)
		}
	}
	return nil
}

// namesOutside returns the other names that we know for the files in trees. Their data may be under any.
func (fs *FS) namesOutside(trees content.Trees) (paths []string) {
	for path := range trees {
		if top := fs.tree.Find(path); top != nil {
			fs.visit(fs.tree.Subtree(top), func(n *Node) { paths = append(paths, slices.DeleteFunc((*host)(n).Paths(), trees.Has)...) })
		}
	}
	return paths
}

// dropKnown ends the trust in the names and attributes of some nodes, and with pages, in what the kernel has of their data.
func (fs *FS) dropKnown(known []uint64, pages bool) {
	fs.visit(known, func(n *Node) {
		at := n.at
		if pages || !n.file.Attr().IsRegular() {
			fs.Kernel.DropPages(at.ID(), 0, 0)
			n.wasRead.Store(false)
		} else {
			fs.Kernel.DropAttrs(at.ID())
		}
		fs.tree.Outdate(at)
		for _, name := range fs.tree.Names(at) {
			fs.expire(name.Link, at.IsFolder())
		}
		if last := fs.tree.Last(at); len(fs.tree.Names(at)) == 0 && last.Dir != nil {
			fs.expire(last, false)
		}
	})
}

func (fs *FS) visit(ids []uint64, fn func(*Node)) {
	for _, id := range ids {
		fs.tree.Visit(id, func(at *nodeAt) { fn(at.Value) })
	}
}

// What it costs to list a folder of the source, and to evict by name, in names listed from the cache.
const folderCost, fileCost = 2000, 8

// evictContents drops the cached data under path. The cache cannot list a part of itself, so
// where all of it would take longer, the names come from the source. That leaves to culling the
// data of files which have gone from there unseen.
func (fs *FS) evictContents(ctx context.Context, path string, known []uint64) error {
	if top := fs.tree.Find(path); top != nil && !top.IsFolder() {
		return fs.Contents.Evict(path)
	}
	w := sourceWalk{budget: fs.Contents.Count()}
	if path == "" || w.budget < folderCost || w.from(ctx, fs.Source, path) != nil {
		return fs.Contents.EvictUnder(content.Trees{path: true})
	}
	fs.visit(known, func(n *Node) {
		if name := n.path(); name != "" && !n.at.IsFolder() {
			w.files = append(w.files, name)
		}
	})
	return fs.Contents.Evict(w.files...)
}

// A sourceWalk finds the paths of files, as long as its budget lasts.
type sourceWalk struct {
	budget int64
	files  []string
}

var errOverBudget = errors.New("too much to list")

func (w *sourceWalk) from(ctx context.Context, src source.Source, path string) error {
	top, err := src.Top(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = top.Close() }()
	return w.visit(ctx, top, path)
}

func (w *sourceWalk) visit(ctx context.Context, top source.Object, path string) error {
	if w.budget -= folderCost; w.budget < 0 {
		return errOverBudget
	}
	object, err := top.Find(ctx, path)
	if err != nil {
		return err
	}
	defer func() { _ = object.Close() }()
	w.files = append(w.files, path)
	if attr, err := object.Stat(ctx, source.Known); err != nil || !attr.IsDir() {
		return err
	}
	entries, err := object.List(ctx)
	for i := 0; i < len(entries) && err == nil; i++ {
		if e := entries[i]; e.Type == unix.S_IFDIR || e.Type == 0 {
			err = w.visit(ctx, top, source.Join(path, e.Name))
		} else if w.files, w.budget = append(w.files, source.Join(path, e.Name)), w.budget-fileCost; w.budget < 0 {
			err = errOverBudget
		}
	}
	return err
}

// expire ends the kernel's trust in a name. We do not know which names it takes to be
// missing, so to end that trust too, all under a folder has to go.
func (fs *FS) expire(l link, folder bool) {
	if folder && fs.Policy.Negative > 0 {
		fs.Kernel.DropName(l.Dir.ID(), l.Name)
	} else {
		fs.Kernel.Expire(l.Dir.ID(), l.Name)
	}
}
