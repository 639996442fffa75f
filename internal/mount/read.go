package mount

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/hanwen/go-fuse/v2/splice"

	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
)

const (
	// minSplice is the size from which a splice beats a copy.
	minSplice = 32 << 10
	// directLag is how long a direct read short of the end goes without a look at the source.
	directLag = time.Second
)

func (fs *filesystem) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	req, off, buf := newRequest(cancel, &in.InHeader), int64(in.Offset), buf[:in.Size]
	h := fs.files.get(in.Fh)
	if fs.openless {
		return fs.readOpenless(req, buf, off)
	} else if h == nil {
		return nil, fuse.EBADF
	}
	if h.stray && in.ReadFlags&fuse.READ_LOCKOWNER == 0 {
		return nil, fuse.EIO // it is for a page, and the pages are the other file's
	} else if h.stray {
		return fs.readStray(req, h, buf, off)
	}
	// The kernel asks for no attributes before a read that bypasses its pages.
	if f := h.face.file; h.reply.OpenFlags&fuse.FOPEN_DIRECT_IO != 0 && f.mu.TryLock() {
		age, atEnd := time.Since(f.seen), off >= f.version.Size
		f.mu.Unlock()
		if age >= fs.timeoutsOf(f).Attr && (atEnd || age > directLag) {
			if status := fs.do(req, func(ctx context.Context, _ *face) error { return fs.refresh(ctx, f) }); !status.Ok() {
				return nil, status
			}
		}
	}
	return fs.read(req, h.content, buf, off)
}

func (fs *filesystem) readStray(req request, h *handle, buf []byte, off int64) (fuse.ReadResult, fuse.Status) {
	size := len(buf)
	data, status := ask(fs, req, func(ctx context.Context, _ *face) ([]byte, error) {
		own := make([]byte, size)
		n, err := h.shared.ReadAt(ctx, own, off)
		if errors.Is(err, io.EOF) {
			err = nil
		}
		return own[:n], err
	}, nil)
	return fuse.ReadResultData(data), status
}

func (fs *filesystem) read(req request, c *content.File, buf []byte, off int64) (fuse.ReadResult, fuse.Status) {
	// A fetch goes on without its reader, so it costs nothing to stop waiting at
	// a signal, and to start again if the caller has survived it.
	var ctx context.Context = &fuse.Context{Cancel: req.signalled}
	if result := spliced(ctx, c, off, len(buf)); result != nil {
		return result, fuse.OK
	}
	n, err := c.ReadAt(ctx, buf, off)
	for err != nil && ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		if fs.abandoned(&req) {
			return nil, fs.abandonment()
		}
		ctx, n, err = readFor(c, buf, off, deathPoll)
	}
	// A file that has shrunk at the source ends early, and the kernel takes note.
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, fs.status(req, err)
	}
	return fuse.ReadResultVector([][]byte{buf[:n]}), fuse.OK
}

func readFor(c *content.File, buf []byte, off int64, limit time.Duration) (context.Context, int, error) {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	n, err := c.ReadAt(ctx, buf, off)
	return ctx, n, err
}

// spliced returns a range of a complete blob in a pipe, or nil. Filling the
// pipe here, and not in go-fuse, lets a failure fall back to the source.
func spliced(ctx context.Context, c *content.File, off int64, size int) fuse.ReadResult {
	if size < minSplice {
		return nil
	}
	access, err := c.Access(ctx)
	defer access.End()
	if size = int(min(int64(size), access.Size-off)); err != nil || size < minSplice || !access.Complete() {
		return nil
	}
	pipe, err := splice.Get()
	if err != nil {
		return nil
	}
	if pipe.Grow(size+2*os.Getpagesize()) != nil {
		splice.Done(pipe)
		return nil
	}
	if access.Splice(int(pipe.WriteFd()), off, size, func() { splice.Done(pipe) }) != nil {
		return nil
	}
	c.CountHit(size)
	return fuse.ReadResultPipe(pipe, size)
}
