package mount

import (
	"context"
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// makeName runs create on the path of name in req's folder, and looks the result up.
func (fs *filesystem) makeName(req request, name string, out *fuse.EntryOut, create func(ctx context.Context, path string) error) (status fuse.Status) {
	*out, status = ask(fs, req, func(ctx context.Context, dir *face) (none fuse.EntryOut, _ error) {
		r, err := fs.routeToNew(ctx, dir.file, name)
		if err != nil {
			return none, err
		}
		defer r.end()
		err = create(ctx, r.path)
		if fs.named(r.last, r.path); err != nil {
			return none, err
		}
		fs.vacate(r.last)
		o, err := fs.stat(ctx, r.path, source.Recent)
		if err != nil {
			return none, err
		}
		return fs.entry(ctx, r.last, r.path, o, nil), nil
	}, fs.takeBack)
	return status
}

func (fs *filesystem) routeToNew(ctx context.Context, dir *file, name string) (*route, error) {
	if fs.writable == nil {
		return nil, unix.EROFS
	}
	return fs.tree.routeIn(ctx, dir, name)
}

// named notes that we have made or removed a name.
func (fs *filesystem) named(l link, path string) {
	fs.metadata.Changed(path, true)
	l.dir.mu.Lock()
	defer l.dir.mu.Unlock()
	fs.edited(l.dir)
	l.dir.renamed = l.dir.stamp
}

// vacate forgets the file that had a name before we made that anew.
func (fs *filesystem) vacate(l link) {
	if old := fs.tree.child(l.dir, l.name); old != nil {
		old.mu.Lock()
		defer old.mu.Unlock()
		fs.lose(old, l)
	}
}

func (fs *filesystem) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	mode := in.Mode
	return fs.makeName(newRequest(cancel, &in.InHeader).masked(in.Umask), name, out, func(ctx context.Context, path string) error {
		return fs.writable.Mkdir(ctx, path, mode)
	})
}

func (fs *filesystem) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	mode, rdev := in.Mode, in.Rdev
	return fs.makeName(newRequest(cancel, &in.InHeader).masked(in.Umask), name, out, func(ctx context.Context, path string) error {
		return fs.writable.Mknod(ctx, path, mode, rdev)
	})
}

func (fs *filesystem) Symlink(cancel <-chan struct{}, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.makeName(newRequest(cancel, h), name, out, func(ctx context.Context, path string) error {
		return fs.writable.Symlink(ctx, target, path)
	})
}

func (fs *filesystem) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) (status fuse.Status) {
	old, req := fs.tree.face(in.Oldnodeid), newRequest(cancel, &in.InHeader)
	*out, status = ask(fs, req, func(ctx context.Context, dir *face) (none fuse.EntryOut, _ error) {
		if fs.writable == nil {
			return none, unix.EROFS
		} else if old == nil {
			return none, unix.ESTALE
		}
		f, l := old.file, link{dir: dir.file, name: name}
		from, to, err := fs.tree.routesToLink(ctx, f, l)
		if err != nil {
			return none, err
		}
		defer from.end()
		if fs.tree.isOrphan(f) {
			return none, unix.ENOENT
		}
		f.mu.Lock()
		err = fs.alter(ctx, f, alteration{from: from.path, to: from.path, apply: func() error { return fs.writable.Link(ctx, from.path, to) }})
		f.mu.Unlock()
		if fs.named(l, to); err != nil {
			return none, err
		}
		fs.vacate(l)
		fs.contents.Retire(to)
		f.mu.Lock()
		defer f.mu.Unlock()
		fs.tree.addName(l, f, f.version.Attr)
		return fs.describeEntry(f, l, to, time.Now()), nil
	}, fs.takeBack)
	return status
}

// A closed file's handles at the source close a moment later. Until they have,
// NFS and sshfs answer an unlink by hiding the file, which keeps its folder
// from being empty.
const (
	lingerLimit = time.Second
	lingerPoll  = 5 * time.Millisecond
)

// readyToLoseName sees to it that f, if it is open, can be read without path.
// It reports whether the source may have to hide it.
func (fs *filesystem) readyToLoseName(ctx context.Context, f *file, path string) (lingers bool) {
	if f.closing != nil {
		lingers = !tasks.Wait(f.closing, lingerLimit)
	}
	if f.open == nil {
		return lingers
	}
	fs.keepReadable(ctx, f, path)
	return true
}

// lostName follows our removal of one of f's names. The caller holds f.mu.
func (fs *filesystem) lostName(f *file, l link, path string) {
	fs.unlink(f, l, true)
	fs.edited(f)
	if fs.tree.isOrphan(f) {
		if f.version.Nlink = max(f.version.Nlink, 1) - 1; f.version.IsDir() {
			f.version.Nlink = 0
		}
	}
	if f.cached == path {
		f.cached = ""
	}
	if f.version.IsRegular() {
		fs.contents.Retire(path)
	}
}

func (fs *filesystem) Unlink(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.removeName(newRequest(cancel, h), name, func(ctx context.Context, f *file, path string) error {
		unlink := func() error { return fs.writable.Unlink(ctx, path) }
		if f == nil {
			return unlink()
		}
		if f.version.IsRegular() && (fs.readyToLoseName(ctx, f, path) || f.closing != nil) {
			fs.lingering.Store(time.Now().UnixNano())
		}
		for _, other := range fs.tree.names(f) {
			if other.path != path {
				return fs.alter(ctx, f, alteration{from: path, to: other.path, apply: unlink})
			}
		}
		return unlink()
	})
}

func (fs *filesystem) Rmdir(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.removeName(newRequest(cancel, h), name, func(ctx context.Context, _ *file, path string) error {
		for pause := lingerPoll; ; pause *= 2 {
			err := fs.writable.Rmdir(ctx, path)
			// SFTP has no error for a folder that is not empty.
			if !errors.Is(err, unix.ENOTEMPTY) && !errors.Is(err, unix.EPERM) || pause > lingerLimit/16 ||
				time.Since(time.Unix(0, fs.lingering.Load())) > lingerLimit {
				return err
			}
			time.Sleep(pause)
		}
	})
}

// removeName runs remove with the lock of the file that has the name, which is
// nil if we know none.
func (fs *filesystem) removeName(req request, name string, remove func(ctx context.Context, f *file, path string) error) fuse.Status {
	return fs.do(req, func(ctx context.Context, dir *face) error {
		if fs.writable == nil {
			return unix.EROFS
		}
		l := link{dir: dir.file, name: name}
		m, err := fs.tree.beginMove(ctx, l)
		if err != nil {
			return err
		}
		defer m.end()
		f, path := m.files[0], m.paths[0]
		defer fs.named(l, path)
		if f != nil {
			f.mu.Lock()
			defer f.mu.Unlock()
		}
		if err = remove(ctx, f, path); f != nil && (err == nil || errors.Is(err, unix.ENOENT)) {
			fs.lostName(f, l, path)
		}
		return fs.staleIfRetyped(req, err)
	})
}

// staleIfRetyped has the kernel look again if err suggests that it has mistaken
// a file for a folder, or the reverse.
func (fs *filesystem) staleIfRetyped(req request, err error) error {
	if errors.Is(err, unix.EISDIR) || errors.Is(err, unix.ENOTDIR) {
		if !fs.retries.take(req.caller.Pid, nil).isRetry {
			return unix.ESTALE
		}
	}
	return err
}
