package mount

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
)

const (
	// The least that one entry takes in the answer to a READDIR, and to a READDIRPLUS.
	entrySize, plusEntrySize = 32, 160
	// maxPlus bounds the entries of one READDIRPLUS. The kernel asks for the first
	// even when only names are wanted.
	maxPlus = 128
)

func (s *server) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if s.openless {
		return fuse.ENOSYS
	}
	d, status := ask(s, newRequest(cancel, &in.InHeader), func(ctx context.Context, n *vfs.Node) (*vfs.Dir, error) {
		return n.OpenDir(ctx)
	}, (*vfs.Dir).Close)
	if status.Ok() {
		if out.Fh = s.dirs.add(d); s.fs.TrustsListings() {
			out.OpenFlags = fuse.FOPEN_CACHE_DIR | fuse.FOPEN_KEEP_CACHE
		}
	}
	return status
}

func (s *server) ReleaseDir(in *fuse.ReleaseIn) {
	if d := s.dirs.remove(in.Fh); d != nil {
		d.Close()
	}
}

func (s *server) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	data := in.FsyncFlags&dataOnly != 0
	return s.do(newRequest(cancel, &in.InHeader), func(ctx context.Context, n *vfs.Node) error { return n.Sync(ctx, data) })
}

func (s *server) readPage(cancel <-chan struct{}, in *fuse.ReadIn, limit int, plus bool) (page []vfs.Listed, status fuse.Status) {
	d, offset := s.dirs.get(in.Fh), in.Offset
	if s.openless {
		var done func(bool)
		d, done, status = s.sharedDirs.get(in.NodeId, func() (*vfs.Dir, fuse.Status) {
			if n := s.fs.Node(in.NodeId); n != nil {
				return n.UnopenedDir(s.running), fuse.OK
			}
			return nil, fuse.Status(unix.ESTALE)
		}, (*vfs.Dir).Close)
		if !status.Ok() {
			return nil, status
		}
		defer func() { done(len(page) == 0) }()
	} else if d == nil {
		return nil, fuse.EBADF
	}
	return ask(s, newRequest(cancel, &in.InHeader), func(ctx context.Context, _ *vfs.Node) ([]vfs.Listed, error) {
		return d.Read(ctx, offset, limit, plus)
	}, s.takeBackAll)
}

func (s *server) takeBackAll(page []vfs.Listed) {
	for _, e := range page {
		s.takeBack(e.Found)
	}
}

func dirEntry(e vfs.Listed) fuse.DirEntry {
	return fuse.DirEntry{Name: e.Name, Mode: e.Type, Ino: e.Ino, Off: e.Offset}
}

func (s *server) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	page, status := s.readPage(cancel, in, int(in.Size)/entrySize, false)
	for _, e := range page {
		if !out.AddDirEntry(dirEntry(e)) {
			break
		}
	}
	return status
}

func (s *server) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	page, status := s.readPage(cancel, in, min(int(in.Size)/plusEntrySize, maxPlus), true)
	for i, e := range page {
		slot := out.AddDirLookupEntry(dirEntry(e))
		if slot == nil {
			s.takeBackAll(page[i:])
			break
		}
		putEntry(slot, e.Found)
	}
	return status
}
