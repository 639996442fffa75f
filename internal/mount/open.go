package mount

import (
	"context"
	"errors"
	"os"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An openFile is what a file has while it has handles. file.mu guards it.
type openFile struct {
	content *content.File
	handles int
}

// A handle is one open of a file.
type handle struct {
	face    *face
	content *content.File
	reply   fuse.OpenOut
	// pages is the count of changes that the face's page cache has caught up with
	// once the kernel has acted on reply. It shows that by using the handle.
	pages  uint32
	proven atomic.Bool
	// stray, if set, is a file that took the name while the open was under way.
	// The handle goes straight to it, past all caches.
	stray *content.Handle
}

// An opening is an open on its way to a handle.
type opening struct {
	face    *face
	route   *route
	flags   int
	arrived uint64 // the clock when the kernel asked
	// isRetry says that the kernel will not take ESTALE for an answer. lookedUp
	// says that the file was at its path after the caller's open began.
	isRetry, lookedUp bool
}

// errReplaced means that the path of an opening leads to another file.
var errReplaced = errors.New("file was replaced")

func (fs *filesystem) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	req, op := newRequest(cancel, &in.InHeader), opening{flags: int(in.Flags), arrived: fs.clock.Add(1)}
	h, status := ask(fs, req, func(ctx context.Context, fc *face) (_ *handle, err error) {
		op.face = fc
		op.isRetry, op.lookedUp = fs.retries.take(req.caller.Pid, fc)
		if op.route, err = fs.tree.routeTo(ctx, fc.file); err != nil {
			return nil, err
		}
		defer op.route.end()
		fc.file.mu.Lock()
		defer fc.file.mu.Unlock()
		defer fs.closeIfUnused(fc.file)
		return fs.open(ctx, &op)
	}, fs.release)
	if status.Ok() {
		*out = h.reply
		out.Fh = fs.files.add(h)
	}
	return status
}

// open checks the file against the source and makes a handle. The caller holds
// the file's lock.
func (fs *filesystem) open(ctx context.Context, op *opening) (*handle, error) {
	fc, f := op.face, op.face.file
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
	if err != nil {
		return nil, err
	}
	if !op.isRetry && (fc.told != f.told || !fs.tree.isCurrent(fc) || fs.lostOtherName(ctx, f)) {
		return nil, unix.ESTALE
	}
	return fs.newHandle(ctx, op)
}

// revalidate makes sure that the file is the version that the source has, and
// that it can be read to its end even if it is deleted now. It asks the source
// once: a stat for a file that is cached whole, and an open for any other.
func (fs *filesystem) revalidate(ctx context.Context, op *opening) error {
	f, path := op.face.file, op.route.path
	idle := f.open == nil
	if err := fs.openContent(f, path); err != nil {
		return err
	}
	served := func() bool { return f.open.content.Connected() || f.open.content.Complete(ctx) }
	observe := func(o observation) error {
		if idle { // nobody reads it, so nobody can slide into another file
			open := f.open
			f.open = nil
			same := fs.isSameFile(ctx, f, o.attr, path)
			if f.open = open; same {
				fs.adopt(f, o)
				return nil
			}
		} else if fs.observe(ctx, f, o, path) {
			return nil
		}
		return errReplaced
	}
	if served() && surelyAllows(f.version.Attr, unix.R_OK) {
		if !fs.policy.CloseToOpen || f.checked > op.arrived {
			return nil
		}
		o, err := fs.stat(ctx, path, source.Fresh)
		if err == nil {
			err = observe(o)
		}
		if err != nil || served() && surelyAllows(f.version.Attr, unix.R_OK) {
			return err
		}
	}
	before, opened := f.version.Attr, time.Now()
	file, err := fs.source.Open(ctx, path)
	if err != nil {
		return err
	}
	h := content.Share(file)
	defer h.Release()
	o, err := fs.statHandle(ctx, h)
	if err == nil {
		err = observe(o)
	}
	if err == nil {
		f.offer(h, before, opened)
	}
	return err
}

// offer gives f's content a handle that was opened at opened, when the version
// was before, and that has shown the current version since.
func (f *file) offer(h *content.Handle, before source.Attr, opened time.Time) {
	if f.version.Stable || f.version.SameVersion(before) {
		f.open.content.Offer(h, opened)
	} else {
		f.open.content.Lend(h)
	}
}

// surelyAllows reports whether the mode bits show that we may access a file as
// mask says. If they do not, the source is asked, even for a hit.
func surelyAllows(attr source.Attr, mask uint32) bool {
	switch me := uint32(os.Geteuid()); {
	case attr.UID == me:
		return attr.Mode>>6&mask == mask
	case me == 0: // a server may squash root, but root can read the cache anyway
		return mask == unix.R_OK
	}
	return attr.Mode>>3&attr.Mode&mask == mask
}

// openContent gives f its cached data, if it has not got that. path is "" for
// a file that has no name.
func (fs *filesystem) openContent(f *file, path string) error {
	if f.open != nil {
		return nil
	}
	key := path
	for _, other := range fs.tree.otherNames(f, false) {
		if other.path == f.cached && path != "" {
			key = f.cached // hard links share one copy
		}
	}
	c, err := fs.contents.Open(key, f.version, func(ctx context.Context) (source.File, error) { return fs.reopen(ctx, f) })
	if err != nil {
		return err
	}
	f.open, f.cached = &openFile{content: c}, key
	return nil
}

// reopen opens f at the source, for a fetch that has no handle to use.
func (fs *filesystem) reopen(ctx context.Context, f *file) (source.File, error) {
	r, err := fs.tree.routeTo(ctx, f)
	if err != nil {
		return nil, err
	}
	defer r.end()
	if fs.tree.isOrphan(f) {
		return nil, unix.ESTALE
	}
	file, err := fs.source.Open(ctx, r.path)
	if isGone(err) {
		err = unix.ESTALE
	}
	return file, err
}

func (fs *filesystem) closeIfUnused(f *file) {
	if f.open != nil && f.open.handles == 0 {
		f.open.content.Close()
		f.open = nil
	}
}

// lostOtherName reports whether the source has taken one of f's other names
// away. An open does not say which name it came by.
func (fs *filesystem) lostOtherName(ctx context.Context, f *file) (lost bool) {
	if !fs.policy.CloseToOpen {
		return false
	}
	for _, other := range fs.tree.otherNames(f, true) {
		attr, err := fs.source.Stat(ctx, other.path, source.Fresh)
		if isGone(err) || err == nil && attr.ID != f.version.ID && !attr.SameVersion(f.version.Attr) {
			fs.lose(f, other.link)
			lost = true
		}
	}
	return lost
}

// openReplaced serves a retry whose file has lost its name yet again, or that
// came by way of /proc.
func (fs *filesystem) openReplaced(ctx context.Context, op *opening) (*handle, error) {
	f := op.face.file
	inUse := f.open != nil && f.open.handles > 0
	if inUse {
		return fs.newHandle(ctx, op)
	}
	opened := time.Now()
	file, err := fs.source.Open(ctx, op.route.path)
	if isGone(err) {
		err = unix.ENOENT
	}
	if err != nil {
		return nil, err
	}
	h := content.Share(file)
	defer h.Release()
	o, err := fs.statHandle(ctx, h)
	if err != nil {
		return nil, err
	}
	// Nobody else has the face open, so it can stand for the file that is there now.
	fs.closeIfUnused(f)
	fs.tree.disown(f)
	before := f.version.Attr
	fs.adopt(f, o)
	if err := fs.openContent(f, ""); err != nil {
		return nil, err
	}
	f.offer(h, before, opened)
	return fs.newHandle(ctx, op)
}

// newHandle opens a file that has been checked.
func (fs *filesystem) newHandle(ctx context.Context, op *opening) (*handle, error) {
	fc, f := op.face, op.face.file
	if f.racy { // what was read then may be older than its timestamps say
		f.pages++
		f.open.content.Forget()
	}
	f.racy = f.version.Coarse() && time.Now().Before(f.version.Settles)
	h := &handle{face: fc, content: f.open.content, pages: f.pages}
	h.reply.OpenFlags = fuse.FOPEN_NOFLUSH
	switch {
	case fs.passThrough(ctx, fc):
		h.reply.OpenFlags |= fuse.FOPEN_PASSTHROUGH
		h.reply.BackingID = fc.backing.id
		if fc.backing.pages != f.pages {
			h.reply.OpenFlags |= fuse.FOPEN_DIRECT_IO // reads come to us, for the new content
		}
	case fs.policy.DirectIO:
		h.reply.OpenFlags |= fuse.FOPEN_DIRECT_IO
	case fc.pages == f.pages:
		h.reply.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	if fc.told != f.told || fc.pages != f.pages {
		fs.dropAttrs(fc)
	}
	fc.handles++
	f.open.handles++
	return h, nil
}

func (fs *filesystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	h := fs.files.remove(in.Fh)
	if h == nil {
		return
	}
	h.proven.Store(true)
	if f := h.face.file; f.mu.TryLock() {
		defer f.mu.Unlock()
		fs.releaseLocked(h)
	} else {
		fs.work.Go(func() { fs.release(h) })
	}
}

func (fs *filesystem) release(h *handle) {
	h.face.file.mu.Lock()
	defer h.face.file.mu.Unlock()
	fs.releaseLocked(h)
}

func (fs *filesystem) releaseLocked(h *handle) {
	fc, f := h.face, h.face.file
	if h.proven.Load() && h.reply.OpenFlags&fuse.FOPEN_KEEP_CACHE == 0 && int32(h.pages-fc.pages) > 0 {
		fc.pages = h.pages
	}
	if fc.handles--; fc.handles == 0 {
		fs.endPassthrough(fc)
	}
	f.open.handles--
	fs.closeIfUnused(f)
}
