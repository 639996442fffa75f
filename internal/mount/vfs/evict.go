package vfs

import (
	"context"
	"strings"
)

// Evict drops all that we and the kernel hold of what is at or under path.
func (fs *FS) Evict(ctx context.Context, path string) error {
	fs.metadata.Clear()
	fs.grants.clear()
	fs.ahead.clear()
	fs.lastChange.Store(fs.files.Stamp())
	top := fs.tree.Find(path)
	var known []*nodeAt
	if top != nil {
		known = fs.tree.Subtree(top)
	}
	for _, at := range known {
		n := at.Value
		if n.handles() > 0 && n.file.NeedsConnect() {
			_ = n.connect(ctx) // if that fails, its readers keep what they have
		}
		n.file.Evict()
	}
	if top != nil && !top.IsFolder() {
		fs.Contents.Evict(path)
	} else if err := fs.Contents.EvictUnder(path); err != nil {
		return err
	}
	for _, at := range known {
		fs.Kernel.DropPages(at.ID(), 0)
		at.Value.wasRead.Store(false)
		fs.tree.Outdate(at)
		for _, name := range fs.tree.Names(at) {
			fs.expire(name.Link, at.IsFolder())
		}
		if last := fs.tree.Last(at); len(fs.tree.Names(at)) == 0 && last.Dir != nil {
			fs.expire(last, false)
		}
	}
	if i := strings.LastIndexByte(path, '/'); top == nil { // the kernel may trust that it is missing
		if dir := fs.tree.Find(path[:max(i, 0)]); dir != nil {
			fs.expire(link{Dir: dir, Name: path[i+1:]}, false)
		}
	}
	return nil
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
