package coherence

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// No protocol that we sit on says whether a write was the only change to a file. So a stat
// before each write and one after it vouch for the cached data. A burst, which ends at a
// pause of burstPause, gets one stat at its end instead in three cases:
//
//   - It is a stream: more than streamStart writes at the end of a file that is all our own.
//   - The source's client buffers it. One more stat, before the flush, then vouches for all of it.
//   - Its stats have cost more than it would to fetch the cached data again. That is then dropped.
const (
	burstPause  = 50 * time.Millisecond
	streamStart = 2
	// minChecked writes of a burst get their stats, and one more for each bytesPerCheck of the file.
	minChecked, bytesPerCheck = 16, 4 << 20
)

// edits is what a run of our own changes keeps track of. File.change guards it.
type edits struct {
	base   source.Attr // the version before them
	own    bool        // we have written every byte
	streak int         // writes in a row at the end
	burst  int64       // writes since the last pause
	last   time.Time   // when the last of those ended
	// unchecked says that another client may have written too since the version was seen.
	unchecked bool
	// unbuffered says that the source's client has failed to vouch for a burst.
	unbuffered bool
	pause      *time.Timer
	via        source.Object // through which the last was made
}

func bufferOf(via source.Object) (source.BufferedFile, bool) {
	file, ok := source.Unshared(via).(source.BufferedFile)
	return file, ok && file.Buffers()
}

// skipsChecks enters an edit that is no part of a stream, and reports whether it goes without its stats.
func (run *edits) skipsChecks(e edit, size int64) bool {
	if run.burst++; time.Since(run.last) > burstPause {
		run.burst = 1
	}
	_, buffers := bufferOf(e.via)
	return e.writes && (!e.appends || !run.own && size > 0) && (buffers && !run.unbuffered || run.burst > minChecked+size/bytesPerCheck)
}

// check has the source's client vouch for the writes that it has not flushed. It comes before anything that would flush them.
func (f *File) check(ctx context.Context) {
	run := &f.open.edits
	if file, buffers := bufferOf(run.via); run.unchecked && buffers && !run.unbuffered {
		attr, err := file.Unflushed(ctx)
		run.unchecked = err != nil || attr.Mtime != f.version.Mtime || attr.Ctime != f.version.Ctime
		run.unbuffered = run.unchecked
	}
}

// An edit is a change to the content of a file that is open.
type edit struct {
	via    source.Object
	writes bool
	// appends says that it writes at the end, through a handle that stays open.
	appends bool
	// empties says that nothing of the old content survives it.
	empties bool
	// fromStart says that it writes at offset 0.
	fromStart bool
	apply     func() (effect, error)
}

// An effect is what an edit has done.
type effect struct {
	data    []byte
	off     int64
	size    *int64 // the new size, if it was set
	unknown bool   // there may be more to it, or the kernel has it wrong
}

// edit changes the file at the source, and then in the cache.
func (f *File) edit(ctx context.Context, e edit) error {
	run := &f.open.edits
	// With whole seconds for times, no stat can vouch for anything.
	blind := f.version.Coarse() || f.state == Frozen
	if run.streak++; !e.appends {
		run.streak = 0
	}
	streaming := e.appends && (blind || run.own && run.streak > streamStart)
	unchecked := !streaming && !blind && run.skipsChecks(e, f.version.Size) && (run.unchecked || !f.state.unseen())
	if !unchecked {
		f.check(ctx)
	}
	if !streaming && !unchecked && !blind && !e.empties && (f.version.Size > 0 || !e.fromStart) {
		seen, err := f.files.Stat(ctx, e.via, source.Fresh)
		if err != nil {
			return err
		}
		f.accept(seen)
	}
	if !f.state.dirty() {
		run.base = f.version.Attr
	}
	run.own = run.own || f.version.Size == 0 || e.empties
	f.open.content.PrepareWrite()

	done, err := e.apply()
	f.follow(done, blind)
	run.via, run.unchecked = e.via, (run.unchecked || unchecked) && !e.empties
	defer func() { run.last = time.Now() }()
	if !streaming && !unchecked {
		f.settle(ctx)
	} else if open := f.open; run.pause == nil {
		run.pause = time.AfterFunc(burstPause, func() {
			f.change.Lock()
			defer f.change.Unlock()
			if f.open == open {
				f.settle(context.WithoutCancel(ctx))
			}
		})
	} else {
		run.pause.Reset(burstPause)
	}
	return err
}

// follow applies an effect to the version and the cached data.
func (f *File) follow(done effect, blind bool) {
	size, end := f.version.Size, int64(0)
	if len(done.data) > 0 {
		end = done.off + int64(len(done.data))
	}
	if size = max(size, end); done.size != nil {
		size = *done.size
	}
	lost := done.unknown || blind || f.state == Lost || !f.open.stored
	switch c := f.open.content; {
	case lost:
		c.Lose(size)
	case done.size != nil:
		c.Resized(size)
	default:
		c.Wrote(done.data, done.off)
	}
	switch {
	case f.state == Frozen, f.state == Lost:
	case lost:
		f.fire(evLose)
	case f.state != Edited:
		f.fire(evEdit)
	}
	f.mu.Lock()
	f.version.Size, f.stamp, f.seen = size, f.files.Stamp(), time.Time{}
	if f.kernel.edits++; done.unknown {
		f.kernel.changed(size, true)
	}
	f.mu.Unlock()
	if done.unknown {
		f.host.PagesSuspect()
	}
}

// Settle asks the source what our changes have led to, if that is not known.
func (f *File) Settle(ctx context.Context) {
	if !f.State().unseen() {
		return
	}
	f.change.Lock()
	defer f.change.Unlock()
	if f.open != nil {
		f.settle(ctx)
	}
}

// settle is Settle under File.change.
func (f *File) settle(ctx context.Context) {
	via := f.open.edits.via
	if !f.state.unseen() || via == nil {
		return
	}
	f.check(ctx)
	if seen, err := f.files.Stat(ctx, via, source.Fresh); err == nil {
		f.accept(seen)
	} else if f.state == Edited {
		f.fire(evLose)
		f.open.content.Lose(f.version.Size)
	}
}

// commit makes the cached data the current version's. via, if not nil, is a handle
// through which the file was changed.
func (f *File) commit(ctx context.Context, via source.Object) {
	f.settle(ctx)
	// Within one tick of the source's clock, our write has left the times as they
	// were. Another mount may trust them, so move them on.
	deadline := time.Now().Add(source.FineTick)
	for via != nil && f.state == Followed && f.version.SameVersion(f.open.edits.base) {
		if time.Now().After(deadline) || via.SetAttr(ctx, source.Change{Atime: &source.Now, Mtime: &source.Now}) != nil {
			break
		}
		f.fire(evEdit)
		f.open.edits.via = via
		f.settle(ctx)
		time.Sleep(time.Millisecond)
	}
	if f.state == Followed {
		f.open.content.Update(f.version)
		f.fire(evCommit)
	}
}

// whileWritable runs work under File.change, if u is open for writing.
func (u *Use) whileWritable(work func(f *File) error) error {
	u.file.change.Lock()
	defer u.file.change.Unlock()
	if u.closed || u.writer == nil {
		return unix.EBADF
	}
	return work(u.file)
}

// Write writes data at off, where the kernel has put it in its pages. With
// appending it goes to the end of the file, wherever that is.
func (u *Use) Write(ctx context.Context, data []byte, off int64, appending bool) (n int, _ error) {
	if appending {
		u.awaitEarlierPieces(off)
	}
	err := u.whileWritable(func(f *File) error {
		return f.edit(ctx, edit{via: u.writer, writes: true, appends: off == f.version.Size, fromStart: off == 0, apply: func() (done effect, err error) {
			if done.off = off; appending {
				n, done.off, err = u.writer.File.Append(ctx, data)
			} else {
				n, err = u.writer.File.WriteAt(ctx, data, off)
			}
			if n > 0 {
				f.withView(func(v *kernelView) { v.extended(off + int64(n)) })
			}
			done.data, done.unknown = data[:n], err != nil || done.off != off
			return done, err
		}})
	})
	return n, err
}

// piecePatience is how long a piece of an append waits for one before it that is not yet under way.
const piecePatience = time.Second

// awaitEarlierPieces keeps the pieces of a large direct append in order, which the kernel
// sends all at once. Only a later piece can start past the largest size that it may have.
func (u *Use) awaitEarlierPieces(off int64) {
	f := u.file
	for last, since := int64(-1), time.Now(); time.Since(since) < piecePatience; time.Sleep(200 * time.Microsecond) {
		var most int64
		f.change.Lock()
		f.withView(func(v *kernelView) { most = v.most })
		if f.change.Unlock(); off <= most {
			return
		} else if most != last {
			last, since = most, time.Now()
		}
	}
}

// Allocate is fallocate(2).
func (u *Use) Allocate(ctx context.Context, mode uint32, off, length int64) error {
	return u.whileWritable(func(f *File) error {
		return f.edit(ctx, edit{via: u.writer, apply: func() (effect, error) {
			size := f.version.Size
			err := u.writer.File.Allocate(ctx, mode, off, length)
			if err == nil && mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
				size = max(size, off+length)
				f.withView(func(v *kernelView) { v.extended(off + length) })
			}
			refused := errors.Is(err, unix.EOPNOTSUPP)
			return effect{size: &size, unknown: !refused && (err != nil || mode&^unix.FALLOC_FL_KEEP_SIZE != 0)}, err
		}})
	})
}

// Truncate sets the size.
func (u *Use) Truncate(ctx context.Context, size int64) error {
	return u.whileWritable(func(f *File) error { return f.truncate(ctx, u.writer, size) })
}

// Truncate sets the size of the file that look shows, which need not be open.
func (f *File) Truncate(ctx context.Context, look *Look, size int64) error {
	f.change.Lock()
	defer f.change.Unlock()
	if f.state == Backed {
		f.freeze()
	}
	if !f.observe(ctx, look) {
		return ErrAnother
	}
	if err := f.openContent(); err != nil {
		return err
	}
	defer f.closeIfUnused()
	if !f.keepReadable(ctx, look) {
		f.freeze()
		return ErrAnother
	} else if look.read != nil {
		f.open.content.OfferUnproven(look.read)
	}
	err := f.truncate(ctx, look.Object, size)
	f.commit(ctx, nil)
	f.open.edits.via = nil
	return err
}

func (f *File) truncate(ctx context.Context, via source.Object, size int64) error {
	return f.edit(ctx, edit{via: via, empties: size == 0, apply: func() (effect, error) {
		if err := via.SetAttr(ctx, source.Change{Size: &size}); err != nil {
			return effect{size: new(f.version.Size), unknown: !errors.Is(err, unix.EACCES) && !errors.Is(err, unix.EPERM)}, err
		}
		f.withView(func(v *kernelView) { v.resized(size) })
		return effect{size: &size}, nil
	}})
}

// Flush is what a close of one of the use's descriptors does.
func (u *Use) Flush(ctx context.Context) error {
	return u.whileWritable(func(*File) error { return u.flush(ctx, u.writer.File.Flush) })
}

// Sync is fsync(2).
func (u *Use) Sync(ctx context.Context, dataOnly bool) error {
	return u.whileWritable(func(*File) error {
		return u.flush(ctx, func(ctx context.Context) error { return u.writer.Sync(ctx, dataOnly) })
	})
}

// flush calls send, which is a flush or a sync, and commits.
func (u *Use) flush(ctx context.Context, send func(context.Context) error) error {
	f := u.file
	f.check(ctx)
	err := send(ctx)
	if err != nil { // writes that we have cached may not have arrived
		f.follow(effect{unknown: true}, false)
	}
	f.open.edits.via = u.writer
	f.commit(ctx, u.writer)
	return err
}
