package mount

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

func (fs *filesystem) Rename(cancel <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	newDir, flags, req := fs.tree.face(in.Newdir), in.Flags, newRequest(cancel, &in.InHeader)
	return fs.do(req, func(ctx context.Context, oldDir *face) error {
		if fs.writable == nil {
			return unix.EROFS
		} else if newDir == nil {
			return unix.ESTALE
		}
		from, to := link{dir: oldDir.file, name: oldName}, link{dir: newDir.file, name: newName}
		m, err := fs.tree.beginMove(ctx, from, to)
		if err != nil {
			return err
		}
		defer m.end()
		defer fs.named(from, m.paths[0])
		defer fs.named(to, m.paths[1])
		return fs.staleIfRetyped(req, fs.rename(ctx, m, from, to, flags))
	})
}

func (fs *filesystem) rename(ctx context.Context, m *move, from, to link, flags uint32) error {
	moved, target := m.files[0], m.files[1]
	fromPath, toPath := m.paths[0], m.paths[1]
	exchange := flags&unix.RENAME_EXCHANGE != 0
	rename := func() error { return fs.writable.Rename(ctx, fromPath, toPath, flags) }
	switch moved {
	case nil:
		return unix.ESTALE
	case target: // two names of one file, which the kernel knows by two faces
		return rename()
	}
	// Nobody else takes two files' locks, and no other move has either of these.
	moved.mu.Lock()
	defer moved.mu.Unlock()
	if target != nil {
		target.mu.Lock()
		defer target.mu.Unlock()
	}
	if target != nil && !exchange && flags&unix.RENAME_NOREPLACE == 0 {
		fs.readyToLoseName(ctx, target, toPath)
	}
	forward := alteration{from: fromPath, to: toPath, apply: func() error {
		if err := rename(); err != nil {
			return err
		}
		fs.renamed(moved, target, from, to, m.paths, exchange)
		return nil
	}}
	if exchange && target != nil {
		return fs.alter(ctx, target, alteration{from: toPath, to: fromPath, apply: func() error { return fs.alter(ctx, moved, forward) }})
	}
	return fs.alter(ctx, moved, forward)
}

// renamed follows a rename in the tree.
func (fs *filesystem) renamed(moved, target *file, from, to link, paths []string, exchange bool) {
	switch {
	case exchange:
	case target != nil:
		fs.lostName(target, to, paths[1])
	case moved.version.IsRegular():
		fs.contents.Retire(paths[1])
	}
	fs.tree.swapNames(from, to)
	if moved.version.IsDir() || exchange && target != nil && target.version.IsDir() {
		fs.metadata.Clear()
		fs.folderMoves.note(paths[0], paths[1])
	}
	fs.metadata.Changed(paths[0], true)
	fs.metadata.Changed(paths[1], true)
}
