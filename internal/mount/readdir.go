package mount

import (
	"cmp"
	"context"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/meta"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

const (
	// statters is how many entries of a listing are asked about at once.
	statters = 32
	// plusEntrySize is the least that one entry takes in a READDIRPLUS answer.
	plusEntrySize = 160
	// maxPlus bounds the entries of one such answer. The kernel asks for the
	// first even when only names are wanted.
	maxPlus = 128
)

// A dirHandle is an open folder. It serves one snapshot of the listing, so a
// folder that changes meanwhile shows each untouched name exactly once.
type dirHandle struct {
	mu      sync.Mutex
	entries []source.Entry // with "." and ".." first; nil until they are read
	listed  observation    // when
	unread  bool
}

func (fs *filesystem) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if fs.openless {
		return fuse.ENOSYS
	}
	req := newRequest(cancel, &in.InHeader)
	req.opening = true
	h, status := ask(fs, req, func(ctx context.Context, fc *face) (*dirHandle, error) {
		isRetry := fs.retries.take(req.caller.Pid, fc).isRetry
		h, err := fs.openDir(ctx, fc, isRetry)
		if isGone(err) {
			if err = unix.ESTALE; isRetry {
				err = unix.ENOENT
			}
		}
		return h, err
	}, nil)
	if status.Ok() {
		if out.Fh = fs.dirs.add(h); fs.trustsListings() {
			out.OpenFlags = fuse.FOPEN_CACHE_DIR | fuse.FOPEN_KEEP_CACHE
		}
	}
	return status
}

// trustsListings reports whether the kernel may keep a listing for as long as
// the folder's attributes stay the same.
func (fs *filesystem) trustsListings() bool {
	return !fs.policy.CloseToOpen && fs.policy.Inval == meta.InvalMtime
}

func (fs *filesystem) openDir(ctx context.Context, fc *face, isRetry bool) (*dirHandle, error) {
	f, h := fc.file, new(dirHandle)
	if fs.policy.CloseToOpen {
		if err := fs.refresh(ctx, f); err != nil {
			return nil, err
		}
	}
	f.mu.Lock()
	readable, changed := surelyReadable(f.version.Attr), fc.told != f.told
	f.mu.Unlock()
	if changed {
		if fs.dropAttrs(fc); fs.shared && !isRetry {
			return nil, unix.ESTALE // for the kernel to check the caller's rights again
		}
	}
	if readable {
		return h, nil // many folders are opened and never listed
	}
	return h, fs.list(ctx, f, h)
}

func (fs *filesystem) ReleaseDir(in *fuse.ReleaseIn) { fs.dirs.remove(in.Fh) }

// list takes a new snapshot. The caller holds h.mu, or is alone with h.
func (fs *filesystem) list(ctx context.Context, f *file, h *dirHandle) error {
	r, err := fs.tree.routeTo(ctx, f)
	if err != nil {
		return err
	}
	defer r.end()
	if fs.tree.isOrphan(f) {
		return unix.ENOENT
	}
	h.listed = fs.observing()
	listing := fs.metadata.Ask(r.path, true, func() (a meta.Answer, keep bool) {
		a.Entries, a.Err = fs.source.List(ctx, r.path)
		return a, a.Err == nil
	})
	if listing.Err != nil {
		return listing.Err
	}
	dot := func(name string, dir *file) source.Entry {
		dir.mu.Lock()
		defer dir.mu.Unlock()
		return source.Entry{Name: name, Type: unix.S_IFDIR, Ino: cmp.Or(dir.version.Ino, dir.number)}
	}
	parent := r.last.dir
	if parent == nil {
		parent = f
	}
	h.entries, h.unread = append([]source.Entry{dot(".", f), dot("..", parent)}, listing.Entries...), true
	return nil
}

// A page is the part of a listing that one request may get.
type page struct {
	entries []source.Entry
	outs    []fuse.EntryOut // for READDIRPLUS; a NodeId of 0 leaves the look-up to the kernel
}

func (fs *filesystem) readPage(cancel <-chan struct{}, in *fuse.ReadIn, plus bool) (p page, status fuse.Status) {
	h, offset, room := fs.dirs.get(in.Fh), in.Offset, min(int(in.Size)/plusEntrySize, maxPlus)
	if fs.openless {
		var giveBack func(bool)
		h, giveBack, _ = fs.borrowedDirs.borrow(fs.tree.face(in.NodeId), func() (*dirHandle, fuse.Status) { return new(dirHandle), fuse.OK }, func(*dirHandle) {})
		defer func() { giveBack(len(p.entries) == 0) }()
	} else if h == nil {
		return page{}, fuse.EBADF
	}
	return ask(fs, newRequest(cancel, &in.InHeader), func(ctx context.Context, fc *face) (p page, err error) {
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.entries == nil || offset == 0 && !h.unread {
			if err := fs.list(ctx, fc.file, h); err != nil {
				return p, err
			}
		}
		h.unread = false
		p.entries = h.entries[min(offset, uint64(len(h.entries))):]
		if plus {
			p.entries = p.entries[:min(room, len(p.entries))]
			p.outs, err = fs.lookUpAll(ctx, fc.file, p.entries, h.listed)
		}
		return p, err
	}, func(p page) { fs.takeBackAll(p.outs) })
}

func (fs *filesystem) takeBackAll(outs []fuse.EntryOut) {
	for _, out := range outs {
		fs.takeBack(out)
	}
}

// lookUpAll looks entries up in parallel. The kernel keeps their names from
// being changed through this mount meanwhile.
func (fs *filesystem) lookUpAll(ctx context.Context, dir *file, entries []source.Entry, listed observation) ([]fuse.EntryOut, error) {
	r, err := fs.tree.routeTo(ctx, dir)
	if err != nil {
		return nil, err
	}
	defer r.end()
	dir.mu.Lock()
	outdated := dir.renamed > listed.stamp
	dir.mu.Unlock()
	outs := make([]fuse.EntryOut, len(entries))
	var group errgroup.Group
	group.SetLimit(statters)
	for i, e := range entries {
		path := source.Join(r.path, e.Name)
		if e.Name == "." || e.Name == ".." || fs.policy.For(path).Entry == 0 || fs.isBusy(fs.tree.child(dir, e.Name)) {
			continue
		}
		group.Go(func() (err error) {
			o := listed
			if e.Attr != nil && !outdated {
				o.attr = *e.Attr
			} else if o, err = fs.stat(ctx, path, source.Recent); err != nil {
				return nil //nolint:nilerr // whoever wants this entry will look it up, and get the error
			}
			outs[i] = fs.entry(ctx, link{dir: dir, name: e.Name}, path, o, nil)
			return nil
		})
	}
	return outs, group.Wait()
}

// isBusy reports whether f is waiting for the source, which a listing must not do with it.
func (fs *filesystem) isBusy(f *file) bool {
	if f == nil {
		return false
	}
	if !f.mu.TryLock() {
		return true
	}
	f.mu.Unlock()
	return false
}

func dirEntry(e source.Entry) fuse.DirEntry {
	return fuse.DirEntry{Name: e.Name, Mode: e.Type, Ino: e.Ino}
}

func (fs *filesystem) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	p, status := fs.readPage(cancel, in, false)
	for _, e := range p.entries {
		if !out.AddDirEntry(dirEntry(e)) {
			break
		}
	}
	return status
}

func (fs *filesystem) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	p, status := fs.readPage(cancel, in, true)
	if !status.Ok() {
		return status
	}
	for i, e := range p.entries {
		if p.outs[i].NodeId != 0 {
			e.Type, e.Ino = p.outs[i].Mode, p.outs[i].Ino
		}
		slot := out.AddDirLookupEntry(dirEntry(e))
		if slot == nil {
			fs.takeBackAll(p.outs[i:])
			break
		}
		*slot = p.outs[i]
	}
	return fuse.OK
}
