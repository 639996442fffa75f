package offline

import (
	"context"
	"errors"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A file is open at the source. It outlasts an outage if the source's own does.
type file struct {
	*object
	opener  *source.Credentials
	reads   bool
	buffers bool
	// These say that there have been writes since the last flush, and since the last sync.
	unflushed, unsynced atomic.Bool
}

func releaseFile(f source.File) { source.Release(f) }

func (o *object) Open(ctx context.Context, path string, flags int) (source.File, error) {
	return o.open(ctx, path, flags, true, func(ctx context.Context, live source.Object) (source.File, error) { return live.Open(ctx, path, flags) })
}

// open opens path by call. asks says that the server has a say in that.
func (o *object) open(ctx context.Context, path string, flags int, asks bool, call func(context.Context, source.Object) (source.File, error)) (source.File, error) {
	stamp, readsOnly := o.s.catalog.Stamp(), flags&unix.O_ACCMODE == unix.O_RDONLY
	o.checkPlace(ctx)
	live, err := ask(ctx, o.s.watch, on(o, call), releaseFile)
	switch {
	case errors.Is(err, errOffline) && readsOnly:
		return o.storedOpen(ctx, path)
	case errors.Is(err, errOffline):
		return nil, unix.EROFS
	case err != nil:
		if readsOnly && (path != "" || !source.IsGone(err)) {
			o.failed(ctx, path, err, stamp)
		}
		return nil, err
	}
	f := o.newFile(ctx, live, path, flags)
	if f.reads = f.reads && asks; path == "" && o.s.info.Local != "" {
		f.shown.Store(o.shown.Load())
	}
	if f.reads {
		f.granted(ctx, unix.R_OK)
	}
	return f, nil
}

func (o *object) newFile(ctx context.Context, live source.File, path string, flags int) *file {
	buffered, ok := live.(source.BufferedFile)
	return &file{
		object: &object{s: o.s, place: o.s.newPlace(o.place, path), live: live},
		opener: source.CallerOf(ctx).Credentials, reads: flags&unix.O_ACCMODE != unix.O_WRONLY, buffers: ok && buffered.Buffers(),
	}
}

// onFile is on for a file.
func onFile[T any](f *file, call func(context.Context, source.File) (T, error)) func(context.Context) (T, error) {
	return on(f.object, func(ctx context.Context, live source.Object) (T, error) {
		file, _ := live.(source.File)
		return call(ctx, file)
	})
}

// Stat gives ENOTCONN in an outage, as a handle does that has lost its connection. The
// catalog goes by names, and must not vouch for what has been read or written.
func (f *file) Stat(ctx context.Context, freshness source.Freshness) (source.Attr, error) {
	stamp := f.s.catalog.Stamp()
	attr, err := ask(ctx, f.s.watch, onFile(f, func(ctx context.Context, live source.File) (source.Attr, error) { return live.Stat(ctx, freshness) }), nil)
	if errors.Is(err, errOffline) {
		return attr, unix.ENOTCONN
	} else if err != nil || freshness == source.Known && f.s.info.Local != "" {
		return attr, err
	}
	first := f.shown.Load() == nil
	if f.seen(attr, stamp, false); first && f.reads { // the record may only now be of this version
		f.granted(source.As(ctx, f.opener), unix.R_OK)
	}
	return attr, nil
}

// ReadAt has a buffer of its own, as a write does, since it may be given up on.
func (f *file) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	buf := buffer.Get(len(p))
	n, err := ask(ctx, f.s.watch, onFile(f, func(ctx context.Context, live source.File) (int, error) { return live.ReadAt(ctx, buf.Bytes, off) }), nil)
	if errors.Is(err, errOffline) {
		return 0, source.ErrAway
	}
	defer buf.Release()
	if n > 0 {
		f.s.watch.heard.Beat()
	} else if errors.Is(err, unix.EACCES) {
		f.refused(source.As(ctx, f.opener), "", unix.R_OK)
	}
	return copy(p, buf.Bytes[:n]), err
}

// written says how much a write has written, and where.
type written struct {
	n   int
	off int64
}

func (f *file) write(ctx context.Context, p []byte, call func(context.Context, source.File, []byte) (written, error)) (written, error) {
	buf := buffer.Get(len(p))
	copy(buf.Bytes, p)
	return change(ctx, f.s.watch, onFile(f, func(ctx context.Context, live source.File) (written, error) {
		defer buf.Release()
		f.unflushed.Store(true)
		f.unsynced.Store(true)
		return call(ctx, live, buf.Bytes)
	}), nil)
}

func (f *file) WriteAt(ctx context.Context, p []byte, off int64) (int, error) {
	done, err := f.write(ctx, p, func(ctx context.Context, live source.File, p []byte) (done written, err error) {
		done.n, err = live.WriteAt(ctx, p, off)
		return done, err
	})
	return done.n, err
}

func (f *file) Append(ctx context.Context, p []byte) (int, int64, error) {
	done, err := f.write(ctx, p, func(ctx context.Context, live source.File, p []byte) (done written, err error) {
		done.n, done.off, err = live.Append(ctx, p)
		return done, err
	})
	return done.n, done.off, err
}

func (f *file) changeFile(ctx context.Context, call func(context.Context, source.File) error) error {
	_, err := change(ctx, f.s.watch, onFile(f, func(ctx context.Context, live source.File) (bool, error) { return true, call(ctx, live) }), nil)
	return err
}

func (f *file) Allocate(ctx context.Context, mode uint32, off, size int64) error {
	return f.changeFile(ctx, func(ctx context.Context, live source.File) error { return live.Allocate(ctx, mode, off, size) })
}

func (f *file) Flush(ctx context.Context) error {
	return f.send(ctx, &f.unflushed, func(ctx context.Context, live source.File) error { return live.Flush(ctx) })
}

func (f *file) Sync(ctx context.Context, dataOnly bool) error {
	return f.send(ctx, &f.unsynced, func(ctx context.Context, live source.File) error { return live.Sync(ctx, dataOnly) })
}

// send runs a flush or a sync. An outage fails that only if there is something to send.
func (f *file) send(ctx context.Context, pending *atomic.Bool, call func(context.Context, source.File) error) error {
	due := pending.Swap(false)
	if f.s.Phase().State == Offline && !due {
		return nil
	}
	err := f.changeFile(ctx, call)
	if err != nil && due {
		pending.Store(true)
	}
	if errors.Is(err, unix.EROFS) && f.s.Phase().State == Offline {
		return source.ErrAway
	}
	return err
}

func (f *file) Locks(ctx context.Context, write bool) (*source.LockOwner, error) {
	w := f.s.watch
	owner, err := ask(ctx, w, onFile(f, func(ctx context.Context, live source.File) (*source.LockOwner, error) { return live.Locks(ctx, write) }), (*source.LockOwner).Close)
	if errors.Is(err, errOffline) {
		return nil, source.ErrNoLocks
	} else if err != nil {
		return nil, err
	}
	owner.Guard = func(call func() error, last bool) error {
		if last {
			return w.finish(call)
		}
		var result error // EAGAIN here is no sign of an outage
		if err := w.do(context.Background(), func(context.Context) error { result = call(); return nil }); err != nil {
			return err
		}
		return result
	}
	return owner, nil
}

// Next implements source.SparseFile.
func (f *file) Next(off int64, whence int) (int64, error) {
	return ask(context.Background(), f.s.watch, onFile(f, func(_ context.Context, live source.File) (int64, error) {
		if sparse, ok := live.(source.SparseFile); ok {
			return sparse.Next(off, whence)
		}
		return 0, unix.EOPNOTSUPP
	}), nil)
}

// Buffers implements source.BufferedFile.
func (f *file) Buffers() bool { return f.buffers }

// Unflushed implements source.BufferedFile.
func (f *file) Unflushed(ctx context.Context) (source.Attr, error) {
	return ask(ctx, f.s.watch, onFile(f, func(ctx context.Context, live source.File) (source.Attr, error) {
		buffered, _ := live.(source.BufferedFile)
		return buffered.Unflushed(ctx)
	}), nil)
}
