package sftp

import (
	"bytes"
	"context"
	"errors"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// tailSize is how much of its last write a writer keeps, to know its file by.
const tailSize = 512

// A writer is a file that is open for writing. It outlives its handles: see reopen.go.
type writer struct {
	file
	flags   wire.OpenFlags
	appends bool

	name string // where it is now, or "" if we have removed it; guarded by Server.writers

	mu     sync.RWMutex // guards the rest; held across calls, and shared by reads
	handle handle       // the zero value while it has none
	// seen is what the file last showed, with the size that our writes have led to since.
	seen wire.Attrs
	tail []byte
	at   int64 // where tail is
	// unconfirmed says that the server may yet refuse the file at CLOSE.
	unconfirmed bool
	own         bool // it has made or emptied the file
}

func (e entry) newWriter(flags int, h handle, seen wire.Attrs) *writer {
	w := &writer{file: file{e}, flags: writeFlags(flags), appends: flags&unix.O_APPEND != 0, handle: h, seen: seen}
	e.server.writers.add(w)
	return w
}

func writeFlags(flags int) wire.OpenFlags {
	if flags&unix.O_ACCMODE == unix.O_WRONLY {
		return wire.Write
	}
	return wire.Read | wire.Write
}

func (e entry) openWriter(ctx context.Context, flags int) (source.File, error) {
	seen, err := e.attrs(ctx)
	if err != nil {
		return nil, err
	} else if typeOf(seen) != unix.S_IFREG { // the server would follow a symlink
		return nil, unix.ELOOP
	}
	var h handle
	err = e.server.repeat(ctx, func(c *session) (err error) {
		if c.takesUploads() { // which may begin with the open, and end in an empty file
			return nil
		}
		h, err = e.server.openFile(c, e.remote(), writeFlags(flags))
		return err
	})
	if err != nil {
		return nil, about("open", e.remote(), err)
	}
	return e.newWriter(flags, h, seen), nil
}

func (e entry) Create(ctx context.Context, name string, flags int, mode uint32) (source.File, error) {
	e, want := e.at(name), masked(ctx, mode)
	var w *writer
	err := e.create(ctx, func(c *session) error {
		id, err := c.Open(e.remote(), writeFlags(flags)|wire.Create|wire.Exclusive|wire.Truncate, want).Wait()
		if err != nil {
			return err
		}
		h := handle{c, id}
		made, err := h.stat()
		if err == nil {
			e.server.owners.learn(made)
			if made.Mode&0o7777 != want.Mode { // by the server's umask
				_ = c.Fsetstat(id, want).Err() // one that refuses has its own rules
			}
		}
		w = e.newWriter(flags, h, typed(made, unix.S_IFREG))
		w.unconfirmed, w.own = c.takesUploads(), true
		return nil
	})
	if err != nil {
		return nil, err
	}
	return w, nil
}

func (w *writer) ReadAt(ctx context.Context, p []byte, off int64) (n int, err error) {
	w.mu.RLock()
	if w.isAttached() {
		defer w.mu.RUnlock()
		n, err = w.handle.readAt(ctx, p, off)
		return n, about("read", w.remote(), errnoOf(err))
	}
	w.mu.RUnlock()
	w.mu.Lock()
	defer w.mu.Unlock()
	err = w.withReader(ctx, func(h handle) (err error) {
		n, err = h.readAt(ctx, p, off)
		return err
	})
	return n, about("read", w.remote(), err)
}

// Stat does not wait for a connection, since each close asks.
func (w *writer) Stat(ctx context.Context, _ source.Freshness) (source.Attr, error) {
	if !w.server.isUp() {
		return source.Attr{}, unix.ENOTCONN
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	err := w.refresh(ctx)
	return w.server.owners.attrOf(w.seen), about("look at", w.remote(), errnoOf(err))
}

// refresh brings seen up to date.
func (w *writer) refresh(ctx context.Context) error {
	if w.isAttached() {
		attrs, err := w.handle.stat()
		switch {
		case err == nil && w.handle.takesUploads() && w.unconfirmed: // it may show the file as it was, or part of what it has taken
			attrs.Size = w.seen.Size
			fallthrough
		case err == nil:
			w.seen = attrs
			return nil
		case w.unconfirmed && !errors.Is(err, wire.ErrLost):
			return nil // an upload may have no attributes yet
		case !lacks(err) && !errors.Is(err, wire.ErrLost):
			return err
		}
	}
	return w.server.repeat(ctx, func(c *session) error {
		_, err := w.find(c)
		return err
	})
}

func (w *writer) WriteAt(ctx context.Context, p []byte, off int64) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.write(ctx, p, off); err != nil {
		return 0, about("write", w.remote(), errnoOf(err)) // its pieces went at once, so no count can be trusted
	}
	return len(p), nil
}

func (w *writer) write(ctx context.Context, p []byte, off int64) error {
	if err := w.attach(ctx); err != nil {
		return err
	}
	err := w.handle.WriteAt(w.handle.id, p, off)
	if w.unconfirmed = true; err == nil {
		w.seen.Size, w.seen.Fields = max(w.seen.Size, uint64(off)+uint64(len(p))), w.seen.Fields&^wire.Times
		w.tail = bytes.Clone(p[max(len(p)-tailSize, 0):])
		w.at = off + int64(len(p)-len(w.tail))
	}
	return err
}

// Append is not atomic against other clients.
func (w *writer) Append(ctx context.Context, p []byte) (int, int64, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	err := w.refresh(ctx)
	off := int64(w.seen.Size)
	if err == nil {
		err = w.write(ctx, p, off)
	}
	if err != nil {
		return 0, off, about("write", w.remote(), errnoOf(err))
	}
	return len(p), off, nil
}

func (w *writer) SetAttr(ctx context.Context, change source.Change) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if change.Size == nil && !w.isAttached() {
		return source.ErrByPathOnly
	}
	var err error
	if change.Size != nil {
		err = w.truncate(ctx, uint64(*change.Size))
	}
	if change.Size = nil; err == nil {
		err = w.server.setByHandle(w.handle, change)
		w.seen.Fields &^= wire.Times
	}
	return about("change", w.remote(), errnoOf(err))
}

func (w *writer) truncate(ctx context.Context, size uint64) (err error) {
	if size == 0 && !w.isAttached() {
		return w.startOver(ctx)
	} else if err = w.attach(ctx); err != nil {
		return err
	}
	err = w.handle.Fsetstat(w.handle.id, wire.Attrs{Fields: wire.Size, Size: size}).Err()
	if _, refused := errors.AsType[*wire.Status](err); refused && size == 0 {
		return w.startOver(ctx)
	} else if err == nil {
		if w.seen.Size, w.unconfirmed, w.own = size, true, w.own || size == 0; uint64(w.at)+uint64(len(w.tail)) > size {
			w.tail = nil
		}
	}
	return err
}

// Sync is Flush on a server that stores a file only at CLOSE.
func (w *writer) Sync(ctx context.Context, _ bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if c, err := w.server.session(ctx); err != nil {
		return err
	} else if c.takesUploads() {
		return w.confirm(ctx)
	}
	err := w.attach(ctx)
	if err == nil {
		err = w.handle.sync()
	}
	return about("sync", w.remote(), errnoOf(err))
}

func (w *writer) Access(ctx context.Context, mask uint32) error { return access(ctx, w, mask) }

func (w *writer) Flush(ctx context.Context) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.confirm(ctx)
}

func (w *writer) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.server.writers.remove(w)
	if !w.isAttached() {
		return nil
	}
	closed := w.handle.Close(w.handle.id)
	if w.handle = (handle{}); !w.unconfirmed {
		return nil
	}
	err := about("close", w.remote(), errnoOf(closed.Err()))
	if err != nil {
		w.server.troubles.Note(source.Fail(errFailure, "the server has refused %s after its last close: %v", w.remote(), err))
	}
	return err
}
