package vfs

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// An end is one of the two names of a rename.
type end struct {
	link
	path string
	dir  source.Object
	node *Node // nil if we know no file by the name
}

func (n *Node) move(ctx context.Context, name string, toDir *Node, toName string, flags uint32) error {
	fs := n.fs
	from, to := end{link: n.link(name)}, end{link: toDir.link(toName)}
	fs.lookups.await(ctx, from.link)
	fs.lookups.await(ctx, to.link)
	move, err := fs.tree.Move(ctx, from.link, to.link)
	if err != nil {
		return err
	}
	for i, e := range []*end{&from, &to} {
		e.path, _ = fs.tree.Path(e.link)
		e.node = valueOf(move.Nodes[i])
	}
	blamed := n
	err = n.inFolder(ctx, func(dir source.Object) error {
		if from.dir, to.dir = dir, dir; toDir == n {
			return fs.renamePastLingering(func() error { return fs.rename(ctx, from, to, flags) })
		}
		blamed = toDir
		return toDir.inFolder(ctx, func(dir source.Object) error {
			to.dir = dir
			return fs.renamePastLingering(func() error { return fs.rename(ctx, from, to, flags) })
		})
	})
	if from.node.isRetyped(ctx, err) {
		blamed, err = from.node, errStaleName
	}
	move.End()
	if errors.Is(err, errStaleName) && blamed != n { // the second walk must get past both folders
		_ = n.finalErrorOfWalk(ctx, errStaleName, false)
	}
	if errors.Is(err, errStaleName) && blamed != toDir {
		_ = toDir.finalErrorOfWalk(ctx, errStaleName, false)
	}
	return blamed.finalErrorOfWalk(ctx, err, false)
}

func (fs *FS) rename(ctx context.Context, from, to end, flags uint32) error {
	defer from.Dir.Value.named(from.link)
	defer to.Dir.Value.named(to.link)
	exchange := flags&unix.RENAME_EXCHANGE != 0
	apply := func() error { return from.dir.Rename(ctx, from.Name, to.dir, to.Name, flags) }
	if from.node != nil && from.node == to.node { // two names of one file: nothing happens
		return apply()
	}
	if fs.Contents.Changing(to.path); exchange {
		fs.Contents.Changing(from.path)
	} else if flags&unix.RENAME_NOREPLACE == 0 {
		to.node.readyToLose(ctx, to.dir, to.Name)
	}
	// No other move has either of the two files, so their turns can be taken in any order.
	err := fs.moving(ctx, from, to, func() error {
		var err error
		if exchange {
			err = fs.moving(ctx, to, from, apply)
		} else {
			err = fs.removing(ctx, to.node, to.dir, to.link, apply)
		}
		if err == nil {
			fs.tree.Rename(from.link, to.link, exchange, fs.files.Stamp())
		}
		return err
	})
	if err != nil {
		return err
	}
	if !exchange {
		from.Dir.Value.unlisted(from.Name)
	} else {
		fs.arrived(to.node, from)
	}
	fs.arrived(from.node, to)
	if from.node == nil || from.node.at.IsFolder() || exchange && (to.node == nil || to.node.at.IsFolder()) {
		fs.metadata.Clear()
		fs.Contents.FolderMoved(from.path, to.path, exchange)
		if !fs.following.Swap(true) {
			fs.work.Go(fs.followFolders)
		}
	}
	return nil
}

// followPause lets renames gather, since each round lists the volume.
const followPause = 200 * time.Millisecond

// followFolders takes cached data to where its folders have gone, so that it is found there after a restart.
func (fs *FS) followFolders() {
	for pause := followPause; !tasks.Wait(fs.running.Done(), pause); {
		began := time.Now()
		more := fs.Contents.FollowMoves(func(path string) error {
			_ = fs.tree.Root().Value.withPath(fs.running, path, func(n *Node) error { // if it is gone, so is its data
				return n.withPathLock(fs.running, func() error {
					if n.file.Attr().IsRegular() {
						n.file.FollowFolder()
					}
					return nil
				})
			})
			return fs.running.Err()
		})
		if !more {
			if fs.following.Store(false); !fs.Contents.HasMoves() || fs.following.Swap(true) {
				return
			}
		}
		pause = max(followPause, min(4*time.Since(began), time.Minute))
	}
	fs.Contents.FollowMoves(func(string) error { return nil }) // the next mount might take what is left for other files' data
}

// AwaitFollowed waits up to limit for cached data to follow the folders that have been renamed.
func (fs *FS) AwaitFollowed(limit time.Duration) {
	for began := time.Now(); fs.following.Load() && time.Since(began) < limit; {
		time.Sleep(followPause / 10)
	}
}

// moving calls apply, which takes the file at from to the other end, along with its cached data.
func (fs *FS) moving(ctx context.Context, from, to end, apply func() error) error {
	if from.node == nil {
		return apply()
	}
	return from.node.file.Alter(ctx, coherence.Alteration{
		Before: fs.at(ctx, from.dir, from.Name), After: fs.at(ctx, to.dir, to.Name), From: from.path, To: to.path, Apply: apply,
	})
}

// arrived follows the move of n, which may be nil, to the end at.
func (fs *FS) arrived(n *Node, at end) {
	var attr source.Attr
	if n != nil {
		attr = n.file.Attr()
	}
	if at.Dir.Value.listed(at.link, attr); n == nil { // the kernel has given the name to a node that had lost it
		fs.soon(func() { fs.Kernel.Expire(at.Dir.ID(), at.Name) }, func() {})
	}
}
