package mount

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/hanwen/go-fuse/v2/splice"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
)

// minSplice is the size from which a splice beats a copy.
const minSplice = 32 << 10

func (s *server) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	req, off, buf := newRequest(cancel, &in.InHeader), int64(in.Offset), buf[:in.Size]
	req.unsignalled = in.Flags&unix.O_DIRECT != 0
	h, done, status := s.reader(req, in.Fh)
	if !status.Ok() {
		return nil, status
	}
	defer done(off == 0 && int64(len(buf)) >= h.Content().Size())
	if h.NeedsRefresh(off) {
		if status := s.do(req, func(ctx context.Context, _ *vfs.Node) error { return h.Refresh(ctx) }); !status.Ok() {
			return nil, status
		}
	}
	h.Reading(in.Pid, off, len(buf))
	result, status := s.read(req, h, buf, off)
	if status.Ok() && result.Size() < len(buf) {
		h.EndedAt(off + int64(result.Size()))
	}
	return result, status
}

// reader returns the handle for a request that reads. done says whether the whole file has been read.
func (s *server) reader(req request, id uint64) (_ *vfs.Handle, done func(finished bool), _ fuse.Status) {
	if s.openless {
		return s.sharedFiles.get(req.node, func() (*vfs.Handle, fuse.Status) {
			return ask(s, req, func(ctx context.Context, n *vfs.Node) (*vfs.Handle, error) { return n.Unopened(ctx) }, (*vfs.Handle).Close)
		}, (*vfs.Handle).CloseSoon)
	} else if h := s.handle(id); h != nil {
		return h, func(bool) {}, fuse.OK
	}
	return nil, nil, fuse.EBADF
}

func (s *server) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	req, off, whence := newRequest(cancel, &in.InHeader), int64(in.Offset), int(in.Whence)
	h, done, status := s.reader(req, in.Fh)
	if !status.Ok() {
		return status
	}
	defer done(false)
	next, status := ask(s, req, func(ctx context.Context, _ *vfs.Node) (int64, error) { return h.Next(ctx, off, whence) }, nil)
	out.Offset = uint64(next)
	return status
}

func (s *server) read(req request, h *vfs.Handle, buf []byte, off int64) (fuse.ReadResult, fuse.Status) {
	c, paged := h.Content(), !h.Direct && !req.unsignalled
	// A fetch goes on without its reader, so it costs nothing to stop waiting at
	// a signal, and to start again if the caller has survived it.
	var ctx context.Context = &fuse.Context{Cancel: req.signalled}
	if req.unsignalled {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.Background(), deathPoll)
		defer cancel()
	}
	if result := spliced(ctx, c, off, len(buf), paged); result != nil {
		return result, fuse.OK
	}
	n, err := c.ReadAt(ctx, buf, off)
	for err != nil && ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		if s.abandoned(&req) {
			return nil, s.abandonment()
		}
		ctx, n, err = readFor(c, buf, off, deathPoll)
	}
	// A file that has shrunk at the source ends early, and the kernel takes note.
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, s.status(err)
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
func spliced(ctx context.Context, c *content.File, off int64, size int, paged bool) fuse.ReadResult {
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
	if access.Splice(int(pipe.WriteFd()), off, size, paged, func() { splice.Done(pipe) }) != nil {
		return nil
	}
	c.CountHit(size)
	return fuse.ReadResultPipe(pipe, size)
}
