package sftp

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// Only the answer to CLOSE says that a server has taken a file, and close(2) must return that
// answer. But the kernel does not say whether a close is a descriptor's last. So each close
// after a write ends the handle, and the writer gets another: at once where the server has real
// files, so that it stays with its file, and else only if it writes again. It does the same
// after a reconnect.

// writers follows the open writers through our own renames.
type writers struct {
	mu   sync.Mutex // guards the rest, and their names
	open map[*writer]bool
}

func (ws *writers) add(w *writer) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.open == nil {
		ws.open = map[*writer]bool{}
	}
	ws.open[w], w.name = true, w.remote()
}

func (ws *writers) remove(w *writer) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	delete(ws.open, w)
}

func (ws *writers) nameOf(w *writer) string {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	return w.name
}

// moved follows a rename, or a removal if to is "".
func (ws *writers) moved(from, to string) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for w := range ws.open {
		if w.name == from || to != "" && strings.HasPrefix(w.name, from+"/") {
			w.name = to + w.name[len(from):]
		} else if w.name == to {
			w.name = ""
		}
	}
}

// The caller of all that follows holds w.mu.

func (w *writer) isAttached() bool { return w.handle.session != nil && !w.handle.lost() }

var errReplaced = source.Fail(unix.ESTALE, "the file was removed, replaced or cut short while we had no handle on it")

// find returns the writer's path if its file is still there, and brings seen up to date. With no
// inode number to go by, the file must show what it did, or have our last write in its place.
func (w *writer) find(c *session) (remote string, _ error) {
	if remote = w.server.writers.nameOf(w); remote == "" {
		return "", errReplaced
	}
	now, err := c.lstat(remote)
	if wire.Is(err, wire.NoSuchFile) || err == nil && typeOf(now) != unix.S_IFREG {
		return "", errReplaced
	} else if err != nil {
		return "", err
	}
	sameSize := now.Size == w.seen.Size
	same := sameSize && w.seen.Has(wire.Times) && now.Mtime == w.seen.Mtime
	if !same && (sameSize || w.appends && now.Size > w.seen.Size) {
		if same, err = w.hasTail(c, remote); errors.Is(err, wire.ErrLost) {
			return "", err
		} else if err != nil || len(w.tail) == 0 { // so all that is left to go by is the size
			same = sameSize && (now.Size == 0 || !w.seen.Has(wire.Times))
		}
	}
	if !same {
		return "", errReplaced
	}
	w.seen = now
	return remote, nil
}

func (w *writer) hasTail(c *session, remote string) (bool, error) {
	if len(w.tail) == 0 {
		return false, nil
	}
	h, err := w.server.openFile(c, remote, wire.Read)
	if err != nil {
		return false, err
	}
	defer c.Close(h.id)
	found := make([]byte, len(w.tail))
	_, err = c.ReadAt(h.id, found, w.at)
	return bytes.Equal(found, w.tail), err
}

// withReader runs fn with a handle for reading the file of a writer that has none.
func (w *writer) withReader(ctx context.Context, fn func(handle) error) error {
	return w.server.repeat(ctx, func(c *session) error {
		remote, err := w.find(c)
		if err != nil {
			return err
		}
		h, err := w.server.openFile(c, remote, wire.Read)
		if err != nil {
			return err
		}
		defer c.Close(h.id)
		return fn(h)
	})
}

// attach gives the writer a handle, unless it has one that works.
func (w *writer) attach(ctx context.Context) error {
	if w.isAttached() {
		return nil
	}
	var startsOver bool
	err := w.server.repeat(ctx, func(c *session) error {
		remote, err := w.find(c)
		if err != nil {
			return err
		}
		if startsOver, err = w.mustUpload(c, remote); startsOver || err != nil {
			return err
		}
		w.unconfirmed = false // what the lost handle took is there
		h, err := w.reopen(c, remote, w.flags)
		if err == nil {
			w.handle = h
		}
		return err
	})
	if startsOver {
		return w.upload(ctx)
	}
	return err
}

// reopen opens the file even if its mode, which our first open did not have to heed, forbids that.
func (w *writer) reopen(c *session, remote string, flags wire.OpenFlags) (handle, error) {
	h, err := w.server.openFile(c, remote, flags)
	if mode := w.seen.Mode & 0o7777; wire.Is(err, wire.PermissionDenied) && mode&0o600 != 0o600 {
		if c.Setstat(remote, wire.Attrs{Fields: wire.Mode, Mode: mode | 0o600}).Err() == nil {
			h, err = w.server.openFile(c, remote, flags)
			_ = c.Setstat(remote, wire.Attrs{Fields: wire.Mode, Mode: mode}).Err() // it has just allowed the like
		}
	}
	return h, err
}

// startOver empties the file by opening it anew.
func (w *writer) startOver(ctx context.Context) error {
	return w.server.once(ctx, func(c *session) error {
		remote, err := w.find(c)
		if err != nil {
			return err
		}
		return w.openEmpty(c, remote)
	})
}

func (w *writer) openEmpty(c *session, remote string) error {
	if w.isAttached() && c.takesUploads() { // it allows one upload at a time
		_ = c.Close(w.handle.id).Err() // what that has stored is about to be replaced
		w.handle = handle{}
	}
	h, err := w.reopen(c, remote, w.flags|wire.Create|wire.Truncate)
	if err != nil {
		return err
	} else if w.isAttached() {
		w.handle.Close(w.handle.id)
	}
	w.handle, w.unconfirmed, w.own, w.tail = h, true, true, nil
	w.seen.Size, w.seen.Fields = 0, w.seen.Fields&^wire.Times
	return nil
}

// confirm has the server say whether it takes what was written.
func (w *writer) confirm(ctx context.Context) error {
	if !w.unconfirmed {
		return nil
	}
	old := w.handle
	var next handle
	switch {
	case old.session == nil || old.lost() && !old.takesUploads(): // each write has been answered
		w.unconfirmed = false
		return nil
	case old.lost():
		w.handle, w.unconfirmed = handle{}, false
		return about("close", w.remote(), w.refresh(ctx))
	case !old.takesUploads():
		var err error
		if next, err = w.spare(); errors.Is(err, errReplaced) {
			return nil // nothing else leads to the file, so the answer has to wait for the last close
		}
	}
	w.handle, w.unconfirmed = next, false
	err := errnoOf(old.Close(old.id).Err())
	if errno, ok := err.(unix.Errno); ok { //nolint:errorlint // one that is wrapped has its reason
		err = source.Fail(errno, "%v", errno)
	}
	return about("close", w.remote(), err)
}

// spare returns a second handle on the file.
func (w *writer) spare() (handle, error) {
	c, remote := w.handle.session, w.server.writers.nameOf(w)
	if remote == "" {
		return handle{}, errReplaced
	}
	held := c.Fstat(w.handle.id)
	named, nameErr := c.lstat(remote)
	seen, err := held.Wait()
	switch {
	case err != nil:
		return handle{}, err
	case nameErr != nil && c.isOpenSSH(), nameErr == nil && named != seen:
		return handle{}, errReplaced
	case nameErr != nil: // it may get its name only at CLOSE
		return handle{}, nameErr
	}
	w.seen = seen
	return w.reopen(c, remote, w.flags)
}
