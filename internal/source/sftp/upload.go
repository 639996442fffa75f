package sftp

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"path"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// maxUpload is the largest file that is sent again, to go on writing it on a server which takes only whole ones.
// That is done only for a writer's own file, since a failure would lose what it had.
const maxUpload = 256 << 20

// takesUploads reports whether the server may store a file only whole, and only at CLOSE, as
// gateways to object stores do. One that offers fsync has real files.
func (c *session) takesUploads() bool { return !c.Offers(wire.ExtFsync) }

var errWholeOnly = source.Fail(unix.EOPNOTSUPP, "the server takes only whole files")

// mustUpload reports whether the file can be written only from its start.
func (w *writer) mustUpload(c *session, remote string) (bool, error) {
	if !c.takesUploads() {
		return false, nil
	} else if w.seen.Size == 0 {
		return true, nil
	}
	switch edits, err := c.editsFiles(path.Dir(remote)); {
	case edits || errors.Is(err, wire.ErrLost):
		return false, err
	case w.own:
		return true, nil
	case err != nil:
		return false, source.Fail(unix.EOPNOTSUPP, "the server may take only whole files, and refuses a trial in this folder: %v", err)
	}
	return false, errWholeOnly
}

// editsFiles reports whether the server can go on writing a file that it has. Some empty a file
// at each open for writing, whatever the flags, so it is tried on one of our own, in folder.
func (c *session) editsFiles(folder string) (bool, error) {
	if c.isOpenSSH() {
		return true, nil
	} else if known := c.edits.Load(); known != nil {
		return *known, nil
	}
	trial := path.Join(folder, ".cachefilesd-go-"+rand.Text())
	leaves := func(size uint64, flags wire.OpenFlags, text string) (bool, error) {
		id, err := c.Open(trial, wire.Write|flags, wire.Attrs{}).Wait()
		if err != nil {
			return false, err
		}
		if text != "" {
			err = c.WriteAt(id, []byte(text), int64(size)-int64(len(text)))
		}
		if err = cmp.Or(err, c.Close(id).Err()); err != nil {
			return false, err
		}
		attrs, err := c.Stat(trial).Wait()
		return attrs.Size == size && err == nil, err
	}
	defer func() { _ = c.Remove(trial).Err() }() // it may never have been made
	edits, err := leaves(1, wire.Create|wire.Exclusive|wire.Truncate, "a")
	if err != nil {
		return false, err
	}
	for _, more := range []string{"", "b"} {
		if edits {
			edits, err = leaves(1+uint64(len(more)), 0, more)
		}
	}
	if errors.Is(err, wire.ErrLost) {
		return false, err
	}
	c.edits.Store(&edits)
	return edits, nil
}

// upload gives the writer a handle that has taken all of the file again.
func (w *writer) upload(ctx context.Context) error {
	if w.seen.Size > maxUpload {
		return errWholeOnly
	}
	var content []byte
	if w.seen.Size > 0 {
		err := w.withReader(ctx, func(h handle) error {
			content = make([]byte, min(w.seen.Size, maxUpload)+1)
			n, err := h.ReadAt(h.id, content, 0)
			if content = content[:n]; errors.Is(err, io.EOF) && uint64(n) == w.seen.Size {
				return nil
			}
			return cmp.Or(err, errReplaced)
		})
		if err != nil {
			return err
		}
	}
	return w.server.once(ctx, func(c *session) error {
		if err := w.openEmpty(c, w.server.writers.nameOf(w)); err != nil {
			return err
		}
		w.seen.Size = uint64(len(content))
		return c.WriteAt(w.handle.id, content, 0)
	})
}
