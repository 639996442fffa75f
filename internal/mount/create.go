package mount

import (
	"context"
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// passedFlags are the flags of an open that the source gets.
const passedFlags = unix.O_ACCMODE | unix.O_APPEND | unix.O_SYNC | unix.O_DSYNC

type created struct {
	entry  fuse.EntryOut
	handle *handle
}

func (fs *filesystem) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	req, flags, mode := newRequest(cancel, &in.InHeader).masked(in.Umask), int(in.Flags), in.Mode
	req.opening = true
	c, status := ask(fs, req, func(ctx context.Context, dir *face) (created, error) {
		r, err := fs.routeToNew(ctx, dir.file, name)
		if err != nil {
			return created{}, err
		}
		defer r.end()
		return fs.create(ctx, r, flags, mode, fs.retries.take(req.caller.Pid, nil).isRetry)
	}, func(c created) {
		fs.release(c.handle)
		fs.takeBack(c.entry)
	})
	if status.Ok() {
		out.EntryOut, out.OpenOut = c.entry, c.handle.reply
		out.Fh = fs.files.add(c.handle)
	}
	return status
}

func (fs *filesystem) create(ctx context.Context, r *route, flags int, mode uint32, isRetry bool) (created, error) {
	// If another client has been first, the kernel had better open that file as
	// it opens any other. But it will take only one such answer.
	how := flags&(passedFlags|unix.O_EXCL|unix.O_TRUNC) | unix.O_CREAT
	if !isRetry {
		how |= unix.O_EXCL
	}
	opened := time.Now()
	w, err := fs.writable.OpenWrite(ctx, r.path, how, mode)
	if fs.named(r.last, r.path); errors.Is(err, unix.EPERM) && how&unix.O_EXCL != 0 { // SFTP has no EEXIST
		if _, statErr := fs.stat(ctx, r.path, source.Fresh); statErr == nil {
			err = unix.EEXIST
		}
	}
	if errors.Is(err, unix.EEXIST) && flags&unix.O_EXCL == 0 {
		return created{}, unix.ESTALE
	} else if err != nil {
		return created{}, err
	}
	shared := content.Share(w)
	defer shared.Release()
	o, err := fs.statHandle(ctx, w)
	if err != nil {
		return created{}, err
	}
	fs.vacate(r.last)
	f := fs.enter(ctx, r.last, r.path, o)
	defer fs.tree.leave(f)
	defer f.mu.Unlock()
	if err := fs.openContent(f, r.path); err != nil {
		return created{}, err
	}
	defer fs.closeIfUnused(f)
	if flags&unix.O_ACCMODE != unix.O_WRONLY {
		f.offer(shared, o.attr, opened)
	}
	fs.unpin(f)
	entry := fs.describeEntry(f, r.last, r.path, o.at)
	op := &opening{face: fs.tree.face(entry.NodeId), route: r, flags: flags, writer: w, shared: shared}
	return created{entry, fs.newHandle(ctx, op)}, nil
}

// openWriter opens the file of op for writing at the source, and returns what
// the source says of it.
func (fs *filesystem) openWriter(ctx context.Context, op *opening) (observation, error) {
	w, err := fs.writable.OpenWrite(ctx, op.route.path, op.flags&passedFlags, 0)
	if err != nil {
		return observation{}, err
	}
	op.writer, op.shared = w, content.Share(w)
	return fs.statHandle(ctx, w)
}

// connect opens the file of op at the source in the way that op asks.
func (fs *filesystem) connect(ctx context.Context, op *opening) (observation, error) {
	if op.shared != nil {
		op.shared.Release()
		op.writer, op.shared = nil, nil
	}
	if op.writes() {
		return fs.openWriter(ctx, op)
	}
	file, err := fs.source.Open(ctx, op.route.path)
	if err != nil {
		return observation{}, err
	}
	op.shared = content.Share(file)
	return fs.statHandle(ctx, file)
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
