package mount

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// ioSize is the block size that programs are told to read and write in.
const ioSize = 128 << 10

func (fs *filesystem) Lookup(cancel <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) (status fuse.Status) {
	req := newRequest(cancel, h)
	*out, status = ask(fs, req, func(ctx context.Context, dir *face) (fuse.EntryOut, error) {
		return fs.lookup(ctx, dir.file, name, req.caller.Pid)
	}, fs.takeBack)
	return status
}

// takeBack undoes a look-up that the kernel never heard of.
func (fs *filesystem) takeBack(out fuse.EntryOut) {
	if fc := fs.tree.face(out.NodeId); fc != nil {
		fs.dropAttrs(fc) // we have counted it as told
		fs.tree.forget(out.NodeId, 1)
	}
}

func (fs *filesystem) lookup(ctx context.Context, dir *file, name string, tid uint32) (out fuse.EntryOut, _ error) {
	if name == "." || name == ".." {
		return out, unix.ESTALE // only an NFS export asks
	}
	r, err := fs.tree.routeIn(ctx, dir, name)
	if err != nil {
		return out, err
	}
	defer r.end()
	known := fs.tree.child(dir, name)
	timeouts, isRetry := fs.policy.For(r.path), fs.retries.expected(tid)
	o, ahead := fs.recall(r.last, min(timeouts.Attr, timeouts.Entry))
	if !ahead || isRetry {
		// Most look-ups lead to an open, which asks the server anyway. So the
		// source's own cache may answer, and a stat has to ask again.
		o, err = fs.stat(ctx, r.path, source.Freshness(isRetry || !fs.policy.CloseToOpen && known != nil))
	}
	o.hearsay = known != nil && !o.checks
	if err == nil && isRetry {
		return fs.entry(ctx, r.last, r.path, o, &tid), nil
	} else if err == nil {
		return fs.entry(ctx, r.last, r.path, o, nil), nil
	}
	if known != nil && isGone(err) {
		known.mu.Lock()
		if known.stamp < o.stamp {
			fs.lose(known, r.last)
		}
		known.mu.Unlock()
	}
	if errors.Is(err, unix.ENOTDIR) && !isRetry {
		return out, unix.ESTALE // a folder on the way has changed into something else
	}
	fs.retries.lookedUp(tid, nil)
	if errors.Is(err, unix.ENOENT) && timeouts.Negative > 0 {
		out.SetEntryTimeout(timeouts.Negative)
		return out, nil
	}
	return out, err
}

// entry puts what was seen at a name into the tree, and counts a look-up of it.
// The caller holds a route to the name. retrier, if not nil, is a thread that
// may go on to an open which must not fail.
func (fs *filesystem) entry(ctx context.Context, l link, path string, o observation, retrier *uint32) fuse.EntryOut {
	f := fs.enter(ctx, l, path, o)
	defer fs.tree.leave(f)
	defer f.mu.Unlock()
	if retrier == nil {
		return fs.describeEntry(f, l, path, o.at)
	}
	fs.unpin(f)
	out := fs.describeEntry(f, l, path, o.at)
	fs.retries.lookedUp(*retrier, fs.tree.face(out.NodeId))
	return out
}

// enter returns the file that o describes, locked and with a route through it.
func (fs *filesystem) enter(ctx context.Context, l link, path string, o observation) *file {
	for {
		f, isNew := fs.tree.enter(l.dir, l.name, o.attr)
		f.mu.Lock()
		if isNew && f.stamp == 0 {
			f.record(o)
			return f
		}
		if fs.observe(ctx, f, o, path) {
			return f
		}
		fs.tree.unindex(f)
		fs.lose(f, l)
		f.mu.Unlock()
		fs.tree.leave(f)
	}
}

// describeEntry counts a look-up of f, whose name was asked about at asked. The caller holds f.mu.
func (fs *filesystem) describeEntry(f *file, l link, path string, asked time.Time) (out fuse.EntryOut) {
	fc := fs.tree.show(f)
	timeouts := fs.policy.For(path)
	lasts := timeouts.Entry
	if f.version.IsDir() {
		lasts = timeouts.DirEntry
	}
	lasts = max(lasts-time.Since(asked), 0)
	fs.tree.trust(l.dir, l.name, f, time.Now().Add(lasts+kernelSlack))
	attrs := fs.describe(fc, timeouts.Attr)
	out.NodeId, out.Attr = fc.id, attrs.Attr
	out.SetEntryTimeout(lasts)
	out.SetAttrTimeout(attrs.Timeout())
	return out
}

// kernelSlack allows for the kernel starting a timeout later than we do, and
// rounding it up to its clock's tick.
const kernelSlack = 100 * time.Millisecond

// describe returns the attributes of fc's file, good for what is left of
// timeout. The caller holds the file's lock, and passes them to the kernel.
func (fs *filesystem) describe(fc *face, timeout time.Duration) (out fuse.AttrOut) {
	f := fc.file
	a := &f.version.Attr
	fc.told = f.told
	out.Attr = fuse.Attr{
		Ino: cmp.Or(a.Ino, f.number), Size: uint64(a.Size), Blocks: uint64(a.Blocks), Blksize: ioSize,
		Atime: uint64(a.Atime.Sec), Mtime: uint64(a.Mtime.Sec), Ctime: uint64(a.Ctime.Sec),
		Atimensec: a.Atime.Nsec, Mtimensec: a.Mtime.Nsec, Ctimensec: a.Ctime.Nsec,
		Mode: a.Mode, Nlink: a.Nlink, Owner: fuse.Owner{Uid: a.UID, Gid: a.GID}, Rdev: a.Rdev,
	}
	out.SetTimeout(max(timeout-time.Since(f.seen), 0))
	return out
}
