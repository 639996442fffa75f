package mount

import (
	"context"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/meta"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An openFile is what a file has while it is open. file.mu guards it.
type openFile struct {
	content *content.File
	stored  bool // the filter lets its data be stored
	handles int
	writers []*handle
	edits   edits
	locks   lockTable
	watch   *time.Timer // set while we look for changes that the kernel will not ask about
}

// A handle is one open of a file.
type handle struct {
	face    *face
	content *content.File
	reply   fuse.OpenOut
	reads   bool
	writer  source.WriteFile // nil if it only reads
	shared  *content.Handle  // writer, or a stray's file
	// stray says that shared is on a file that took the name while the open was
	// under way. The handle goes straight to that, past all caches.
	stray bool
	// pages is the count of changes that the face's page cache has caught up
	// with once the kernel has acted on reply, as it has by the release.
	pages uint32

	released bool // guarded by file.mu
}

// openContent gives f its cached data, if it has not got that. path is "" for
// a file that has no name.
func (fs *filesystem) openContent(f *file, path string) error {
	if f.open != nil {
		return nil
	}
	// A file whose folder was renamed brings its data along.
	key := fs.keyPath(f, path)
	linked := key != path
	if !linked && f.cached != "" && f.cached != path && path != "" && f.version.Stable && fs.contents.IsFree(f.cached, f.version.Attr) {
		key = f.cached
	}
	if moved := fs.folderMoves.last(key); !f.version.Stable && f.moved != moved {
		f.moved = moved
		fs.contents.Retire(key)
	}
	c, err := fs.contents.Open(key, f.version, func(ctx context.Context) (source.File, error) { return fs.reopen(ctx, f) })
	if err != nil {
		return err
	}
	if key != path && !linked {
		c.Move(path)
		key = path
	}
	f.open, f.cached = &openFile{content: c, stored: fs.stores(path)}, key
	return nil
}

// keyPath returns the path that f's data is cached under when it is opened by
// path. Hard links share one copy.
func (fs *filesystem) keyPath(f *file, path string) string {
	if f.cached != path && path != "" && slices.ContainsFunc(fs.tree.names(f), func(n name) bool { return n.path == f.cached }) {
		return f.cached
	}
	return path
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
	open := f.open
	if open == nil || open.handles > 0 {
		return
	}
	for _, timer := range []*time.Timer{open.watch, open.edits.pause} {
		if timer != nil {
			timer.Stop()
		}
	}
	if open.edits.dirty { // we never learned what became of our changes
		open.content.Lose(f.version.Size)
		f.version.Ctime = source.Time{Sec: -1, Nsec: 1}
	}
	f.open, f.closing = nil, open.content.Close()
}

// newHandle opens a file that has been checked.
func (fs *filesystem) newHandle(ctx context.Context, op *opening) *handle {
	fc, f := op.face, op.face.file
	fs.dropIfRacy(f)
	h := fs.attach(op)
	fs.opens.Add(1)
	switch {
	case fs.passThrough(ctx, op):
		h.reply.OpenFlags |= fuse.FOPEN_PASSTHROUGH
		h.reply.BackingID = fc.backing.id
		fs.passthrough.opens.Add(1)
		fs.passthrough.bytes.Add(f.version.Size)
		if op.writes() || fc.backing.pages != f.pages {
			h.reply.OpenFlags |= fuse.FOPEN_DIRECT_IO // reads and writes come to us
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
	if op.writer != nil {
		f.open.writers = append(f.open.writers, h)
	}
	if fc.backing != nil || fs.policy.Inval == meta.InvalExplicit {
		fs.watch(f)
	}
	return h
}

// dropIfRacy drops what was read while the file could change unnoticed.
func (fs *filesystem) dropIfRacy(f *file) {
	if f.racy {
		f.pages++
		f.open.content.Forget()
	}
	f.racy = f.version.Coarse() && time.Now().Before(f.version.Settles)
}

func (fs *filesystem) attach(op *opening) *handle {
	f := op.face.file
	h := &handle{face: op.face, content: f.open.content, pages: f.pages, reads: op.reads()}
	if op.writer != nil {
		h.writer, h.shared = op.writer, op.shared.Hold()
	} else if len(f.open.locks.owners) == 0 {
		h.reply.OpenFlags = fuse.FOPEN_NOFLUSH
	}
	f.open.handles++
	return h
}

func (fs *filesystem) strayHandle(op *opening) *handle {
	h := fs.attach(op)
	if h.stray = true; h.shared == nil {
		h.shared = op.shared.Hold()
	}
	h.reply.OpenFlags |= fuse.FOPEN_DIRECT_IO
	if b := op.face.backing; b != nil {
		h.reply.OpenFlags |= fuse.FOPEN_PASSTHROUGH
		h.reply.BackingID = b.id
	}
	op.face.handles++
	return h
}

func (fs *filesystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if h := fs.files.remove(in.Fh); h != nil {
		fs.releaseSoon(h)
	}
}

// releaseSoon releases a handle that the kernel has used. It does not wait for the source.
func (fs *filesystem) releaseSoon(h *handle) {
	fc, f := h.face, h.face.file
	finish := func() {
		defer f.mu.Unlock()
		if !h.stray && int32(h.pages-fc.pages) > 0 {
			fc.pages = h.pages
		}
		fs.releaseLocked(h)
	}
	switch {
	case !f.mu.TryLock():
		fs.work.Go(func() {
			f.mu.Lock()
			finish()
		})
	case h.writer != nil || len(f.open.locks.owners) > 0:
		fs.work.Go(finish)
	default:
		finish()
	}
}

func (fs *filesystem) release(h *handle) {
	h.face.file.mu.Lock()
	defer h.face.file.mu.Unlock()
	fs.releaseLocked(h)
}

func (fs *filesystem) releaseLocked(h *handle) {
	fc, f := h.face, h.face.file
	h.released = true
	if h.writer != nil {
		if ctx := context.WithoutCancel(fs.running); f.open.edits.dirty { // pages of a mapping come after the flush
			if err := fs.flushed(ctx, h, h.writer.Flush(ctx)); err != nil {
				fs.log.Warn("the source lost writes to a file that was closed", "path", fs.tree.pathOf(f), "cause", err)
			}
		}
		f.open.writers = slices.DeleteFunc(f.open.writers, func(other *handle) bool { return other == h })
	}
	h.shared.Release()
	f.open.locks.dropAll(h)
	if fc.handles--; fc.handles == 0 {
		fs.endPassthrough(fc)
	}
	f.open.handles--
	fs.closeIfUnused(f)
}
