package mount

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An opening is an open on its way to a handle.
type opening struct {
	face    *face
	route   *route
	flags   int
	arrived uint64 // the clock when the kernel asked
	attempt

	shared *content.Handle  // the file as it was opened at the source, if it was
	writer source.WriteFile // the same, if that was for writing
}

func (op *opening) writes() bool { return op.flags&unix.O_ACCMODE != unix.O_RDONLY }
func (op *opening) reads() bool  { return op.flags&unix.O_ACCMODE != unix.O_WRONLY }

// errReplaced means that the path of an opening leads to another file.
var errReplaced = errors.New("file was replaced")

func (fs *filesystem) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if fs.openless {
		return fuse.ENOSYS
	}
	req, op := newRequest(cancel, &in.InHeader), &opening{flags: int(in.Flags), arrived: fs.clock.Add(1)}
	req.opening = true
	if (op.writes() || op.flags&unix.O_TRUNC != 0) && fs.writable == nil {
		return fuse.EROFS
	}
	h, status := ask(fs, req, func(ctx context.Context, fc *face) (*handle, error) {
		op.face = fc
		return fs.openFace(ctx, op, func() attempt { return fs.retries.take(req.caller.Pid, fc) })
	}, fs.release)
	if status.Ok() {
		*out = h.reply
		out.Fh = fs.files.add(h)
	}
	return status
}

// openFace carries out op. attempt is asked under the file's lock.
func (fs *filesystem) openFace(ctx context.Context, op *opening, attempt func() attempt) (_ *handle, err error) {
	f := op.face.file
	if op.route, err = fs.tree.routeTo(ctx, f); err != nil {
		return nil, err
	}
	defer op.route.end()
	defer func() { op.shared.Release() }()
	if !op.writes() {
		fs.opened(link{dir: op.route.last.dir, name: op.route.last.name})
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	defer fs.closeIfUnused(f)
	op.attempt = attempt()
	h, err := fs.open(ctx, op)
	if err == nil && op.flags&unix.O_TRUNC != 0 {
		if err = fs.truncate(ctx, op.face, h, op.route, 0); err != nil {
			fs.releaseLocked(h)
		}
	}
	return h, err
}

// open checks the file against the source and makes a handle. The caller holds
// the file's lock.
func (fs *filesystem) open(ctx context.Context, op *opening) (*handle, error) {
	fc, f := op.face, op.face.file
	if op.writes() && fc.backing != nil {
		if fs.unpin(f); !op.isRetry {
			return nil, unix.ESTALE
		} else if op.reads() { // it could map the blob, and write to that
			return nil, unix.ETXTBSY
		}
	}
	err := errReplaced
	if !fs.tree.isOrphan(f) {
		err = fs.revalidate(ctx, op)
	}
	if errors.Is(err, errReplaced) || isGone(err) {
		if fs.lose(f, op.route.last); !op.isRetry {
			return nil, unix.ESTALE
		}
		return fs.openReplaced(ctx, op)
	}
	switch {
	case err != nil:
		return nil, err
	case !op.isRetry && fc.told != f.told, (!op.isRetry || op.byName && !op.certain) && fs.mayBeMisnamed(ctx, fc):
		return nil, unix.ESTALE
	case fc.told != f.told && fs.shared: // the kernel has checked the caller against older attributes
		if o, err := fs.connect(strictly(ctx), op); err != nil {
			return nil, err
		} else if o.attr.ID != f.version.ID {
			return nil, unix.EACCES
		}
	}
	return fs.newHandle(ctx, op), nil
}

func strictly(ctx context.Context) context.Context {
	caller := source.CallerOf(ctx)
	caller.Strict = true
	return source.WithCaller(ctx, caller)
}

// revalidate makes sure that the file is the version that the source has, and
// that it can be read to its end even if it is deleted now. It asks the source
// once: a stat for a file that is cached whole, and an open for any other.
func (fs *filesystem) revalidate(ctx context.Context, op *opening) error {
	f, path := op.face.file, op.route.path
	if err := fs.openContent(f, path); err != nil {
		return err
	}
	served := func() bool {
		c := f.open.content
		return !op.writes() && surelyReadable(f.version.Attr) && (c.Connected() || c.Complete(ctx))
	}
	if served() {
		if !fs.policy.CloseToOpen || f.checked > op.arrived {
			return nil
		}
		if o, err := fs.stat(ctx, path, source.Fresh); err != nil {
			return err
		} else if !fs.observe(ctx, f, o, path) {
			return errReplaced
		} else if served() {
			return nil
		}
	}
	before, opened := f.version.Attr, time.Now()
	if o, err := fs.connect(ctx, op); err != nil {
		return err
	} else if !fs.observe(ctx, f, o, path) {
		return errReplaced
	}
	if op.reads() {
		f.offer(op.shared, before, opened)
	} else if f.open.handles > len(f.open.writers) {
		fs.keepReadable(ctx, f, path) // once we write, no reopen can be told to be on this file
	}
	return nil
}

// keepReadable opens f, which is open here, at the source if it is not.
func (fs *filesystem) keepReadable(ctx context.Context, f *file, path string) {
	if h := f.open.content.Handle(); h != nil {
		h.Release()
	} else if file, err := fs.source.Open(ctx, path); err == nil {
		f.open.content.Connect(ctx, file)
	}
}

// surelyReadable reports whether the mode bits show that we may read a file. If
// they do not, the source is asked, even for a hit.
func surelyReadable(attr source.Attr) bool {
	switch me := uint32(os.Geteuid()); me {
	case 0: // a server may squash root, but root can read the cache anyway
		return true
	case attr.UID:
		return attr.Mode&unix.S_IRUSR != 0
	}
	return attr.Mode&unix.S_IRGRP != 0 && attr.Mode&unix.S_IROTH != 0
}

// mayBeMisnamed reports whether the kernel may have reached fc by a name that
// the file has lost. A request does not say which name it came by.
func (fs *filesystem) mayBeMisnamed(ctx context.Context, fc *face) bool {
	f, now := fc.file, time.Now()
	for _, other := range fs.tree.otherNames(f) {
		if other.expires.Before(now) || !fs.policy.CloseToOpen {
			continue
		}
		o, err := fs.stat(ctx, other.path, source.Fresh)
		if isGone(err) || err == nil && o.attr.ID != f.version.ID && !o.attr.SameVersion(f.version.Attr) {
			fs.lose(f, other.link)
		}
	}
	return !fs.tree.isCurrent(fc)
}

// openReplaced serves a retry whose file has lost its name yet again, or that
// came by way of /proc.
func (fs *filesystem) openReplaced(ctx context.Context, op *opening) (*handle, error) {
	f := op.face.file
	held := f.open != nil && f.open.handles > 0
	switch {
	case held && !op.writes() && (op.certain || !op.byName):
		// It was at its path after the open began, or no path is meant.
		return fs.newHandle(ctx, op), nil
	case held && !op.byName:
		for _, other := range f.open.writers {
			if other.reads || !op.reads() {
				op.shared.Release()
				op.writer, op.shared = other.writer, other.shared.Hold()
				return fs.newHandle(ctx, op), nil
			}
		}
		return nil, unix.ENOENT
	}
	before, opened := f.version.Attr, time.Now()
	o, err := fs.connect(strictly(ctx), op)
	if isGone(err) {
		err = unix.ENOENT
	}
	if err != nil {
		return nil, err
	}
	if held {
		return fs.strayHandle(op), nil
	}
	// Nobody else has the face open, so it can stand for the file that is there now.
	fs.closeIfUnused(f)
	fs.tree.disown(f)
	fs.adopt(f, o)
	if err := fs.openContent(f, ""); err != nil {
		return nil, err
	}
	if op.reads() {
		f.offer(op.shared, before, opened)
	}
	return fs.newHandle(ctx, op), nil
}
