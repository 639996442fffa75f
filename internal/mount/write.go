package mount

import (
	"context"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// onWriter runs work under the lock of the file that the handle id writes to.
func (fs *filesystem) onWriter(req request, id uint64, work func(context.Context, *handle) error) fuse.Status {
	h := fs.files.get(id)
	if h == nil || h.writer == nil {
		return fuse.EBADF
	}
	return fs.do(req, func(ctx context.Context, _ *face) error {
		h.face.file.mu.Lock()
		defer h.face.file.mu.Unlock()
		if h.released {
			return unix.EBADF
		}
		return work(ctx, h)
	})
}

// editVia is edit through a handle.
func (fs *filesystem) editVia(ctx context.Context, h *handle, e edit) error {
	if h.stray {
		_, err := e.apply()
		fs.metadata.Clear()
		return err
	}
	e.face, e.stat = h.face, func(ctx context.Context) (observation, error) { return fs.statHandle(ctx, h.writer) }
	return fs.edit(ctx, e)
}

func (fs *filesystem) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	// go-fuse reuses data once we answer, which for a killed caller is early.
	own := buffer.Get(len(data))
	copy(own.Bytes, data)
	off, paged := int64(in.Offset), in.WriteFlags&fuse.WRITE_CACHE != 0
	appending := in.Flags&unix.O_APPEND != 0 && !paged
	var n int
	status := fs.onWriter(newRequest(cancel, &in.InHeader), in.Fh, func(ctx context.Context, h *handle) error {
		defer own.Release()
		f := h.face.file
		if h.stray && paged {
			return unix.EIO // the page is the other file's
		} else if f.version.Mode&(unix.S_ISUID|unix.S_ISGID) != 0 && !paged {
			ctx = strictly(ctx) // so that the source clears those bits for a caller who must not keep them
		}
		err := fs.editVia(ctx, h, edit{appends: !paged && off == f.version.Size, fromStart: off == 0, apply: func() (done effect, err error) {
			if done.off = off; appending {
				n, done.off, err = h.writer.Append(ctx, own.Bytes)
			} else {
				n, err = h.writer.WriteAt(ctx, own.Bytes, off)
			}
			// If another client has appended, the kernel has put these bytes in the wrong page.
			done.data, done.unknown = own.Bytes[:n], err != nil || done.off != off
			return done, err
		}})
		if n > 0 && !paged {
			return nil // a short count; the caller writes the rest, and hears the error then
		}
		return err
	})
	if !status.Ok() {
		return 0, status
	}
	return uint32(n), fuse.OK
}

func (fs *filesystem) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	mode, off, end := in.Mode, int64(in.Offset), int64(in.Offset+in.Length)
	return fs.onWriter(newRequest(cancel, &in.InHeader), in.Fh, func(ctx context.Context, h *handle) error {
		return fs.editVia(ctx, h, edit{apply: func() (effect, error) {
			size := h.face.file.version.Size
			err := h.writer.Allocate(ctx, mode, off, end-off)
			if err == nil && mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
				size = max(size, end)
			}
			refused := errors.Is(err, unix.EOPNOTSUPP)
			return effect{size: &size, unknown: !refused && (err != nil || mode&^unix.FALLOC_FL_KEEP_SIZE != 0)}, err
		}})
	})
}

func (fs *filesystem) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	h, owner := fs.files.get(in.Fh), in.LockOwner
	if fs.openless {
		return fuse.ENOSYS // and the kernel sends no more
	} else if h == nil {
		return fuse.OK
	}
	return fs.do(newRequest(cancel, &in.InHeader), func(ctx context.Context, _ *face) error {
		f := h.face.file
		f.mu.Lock()
		defer f.mu.Unlock()
		if h.released {
			return nil
		}
		defer f.open.locks.drop(lockKey{owner: owner})
		if h.writer == nil {
			return nil
		}
		return fs.flushed(ctx, h, h.writer.Flush(ctx))
	})
}

// flushed follows a flush or sync of h that gave err, and returns that.
func (fs *filesystem) flushed(ctx context.Context, h *handle, err error) error {
	if h.stray {
		return err
	}
	if err != nil { // writes that we have cached may not have arrived
		fs.follow(h.face, effect{unknown: true}, false)
		h.face.file.open.edits.statter = func(ctx context.Context) (observation, error) { return fs.statHandle(ctx, h.writer) }
	}
	fs.finishEdits(ctx, h.face.file, h.writer)
	return err
}

func (fs *filesystem) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	h, dataOnly := fs.files.get(in.Fh), in.FsyncFlags&1 != 0
	if h == nil || fs.writable == nil {
		return fuse.OK
	}
	return fs.do(newRequest(cancel, &in.InHeader), func(ctx context.Context, fc *face) error {
		f := fc.file
		r, err := fs.tree.routeTo(ctx, f)
		if err != nil {
			return err
		}
		defer r.end()
		f.mu.Lock()
		defer f.mu.Unlock()
		switch {
		case h.released:
			return unix.EBADF
		case h.writer != nil:
			return fs.flushed(ctx, h, h.writer.Sync(ctx, dataOnly))
		case fs.tree.isOrphan(f):
			return nil
		}
		return fs.writable.SyncPath(ctx, r.path) // any descriptor syncs the whole file
	})
}

func (fs *filesystem) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	if fs.writable == nil {
		return fuse.OK
	}
	_, status := atPath(fs, newRequest(cancel, &in.InHeader), func(ctx context.Context, path string) (struct{}, error) {
		return struct{}{}, fs.writable.SyncPath(ctx, path)
	})
	return status
}

// anyWriter returns a handle that has f open for writing, or nil. The caller holds f.mu.
func (f *file) anyWriter() source.WriteFile {
	if f.open == nil || len(f.open.writers) == 0 {
		return nil
	}
	return f.open.writers[0].writer
}
