package mount

import (
	"context"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// No protocol that we sit on says whether a write was the only change to a file.
// So a stat before each write and one after it vouch for the cached data. A
// stream is exempt: after streamStart writes at the end of a file that is all
// our own, the stat comes once they pause for streamPause.
const (
	streamStart = 2
	streamPause = 50 * time.Millisecond
)

// edits is the state of our own changes to an open file. file.mu guards it.
type edits struct {
	dirty   bool        // the cached data has changes that no Update has followed
	base    source.Attr // the version before those
	unseen  bool        // the source has not been asked since the last change
	lost    bool        // the cache could not follow a change
	own     bool        // we have written every byte
	streak  int         // writes in a row at the end
	pause   *time.Timer
	statter func(context.Context) (observation, error) // asks about the last change
}

// An effect is what a change has done to a file's content.
type effect struct {
	data    []byte
	off     int64
	size    *int64 // the new size, if it was set
	unknown bool   // there may be more to it
}

// An edit is a change to the content of a file that is open.
type edit struct {
	face *face
	stat func(context.Context) (observation, error)
	// appends says that it writes at the end, through a handle that stays open.
	appends bool
	// empties says that nothing of the old content survives it.
	empties bool
	// fromStart says that it writes at offset 0.
	fromStart bool
	apply     func() (effect, error)
}

// edit changes a file at the source, and then in the cache. The caller holds its lock.
func (fs *filesystem) edit(ctx context.Context, e edit) error {
	f := e.face.file
	state := &f.open.edits
	// With whole seconds for times, no stat can vouch for anything.
	coarse := f.version.Coarse()
	if state.streak++; !e.appends {
		state.streak = 0
	}
	streaming := e.appends && (coarse || state.own && state.streak > streamStart)
	if !streaming && !coarse && !e.empties && (f.version.Size > 0 || !e.fromStart) {
		o, err := e.stat(ctx)
		if err != nil {
			return err
		}
		fs.accept(f, o)
	}
	if !state.dirty {
		state.dirty, state.base = true, f.version.Attr
	}
	state.own = state.own || f.version.Size == 0 || e.empties
	f.open.content.PrepareWrite()

	done, err := e.apply()
	fs.follow(e.face, done, coarse)
	if state.statter = e.stat; !streaming {
		fs.settle(ctx, f)
	} else if open := f.open; state.pause == nil {
		state.pause = time.AfterFunc(streamPause, func() {
			f.mu.Lock()
			defer f.mu.Unlock()
			if f.open == open {
				fs.settle(fs.running, f)
			}
		})
	} else {
		state.pause.Reset(streamPause)
	}
	return err
}

// follow applies an effect to all that holds the file's content.
func (fs *filesystem) follow(by *face, done effect, coarse bool) {
	f := by.file
	size := f.version.Size
	if len(done.data) > 0 {
		size = max(size, done.off+int64(len(done.data)))
	}
	if done.size != nil {
		size = *done.size
	}
	f.version.Size = size
	fs.edited(f)
	state, c := &f.open.edits, f.open.content
	state.unseen = true
	for _, fc := range fs.tree.facesOf(f) {
		if fc.backing != nil {
			fs.patch(fc.backing, done.data, done.off, size)
		} else if fc != by {
			fs.notify(notice{node: fc.id, off: done.off, size: int64(len(done.data))})
		}
		if fc != by {
			fs.dropAttrs(fc)
		}
	}
	switch {
	case done.unknown:
		f.told++
		f.pages++
		fs.changedUnderHandles(f, source.Attr{})
		fallthrough
	case coarse || state.lost || !f.open.stored:
		state.lost = true
		c.Lose(size)
	case done.size != nil:
		c.Resized(size)
	default:
		c.Wrote(done.data, done.off)
	}
}

// edited notes that we have changed f, so that no answer from before counts.
// The caller holds f.mu.
func (fs *filesystem) edited(f *file) {
	f.stamp, f.seen = fs.clock.Add(1), time.Time{}
	fs.lastEdit.Store(f.stamp)
	if fs.metadata != nil {
		fs.metadata.Changed(fs.tree.pathOf(f), false)
	}
}

// settle asks the source what our changes have led to, if that is not known.
func (fs *filesystem) settle(ctx context.Context, f *file) {
	if state := &f.open.edits; state.unseen {
		if o, err := state.statter(ctx); err == nil {
			fs.accept(f, o)
		} else {
			state.lost = true
			f.open.content.Lose(f.version.Size)
		}
	}
}

// accept takes o, which is known to be about f, for the truth. The first after
// a change of ours is put down to that change, if the size fits.
func (fs *filesystem) accept(f *file, o observation) {
	if f.open == nil || !f.open.edits.unseen {
		fs.adopt(f, o)
		return
	}
	state := &f.open.edits
	state.unseen = false
	switch {
	case o.attr.Size != f.version.Size:
		fs.adopt(f, o)
	case state.lost:
		f.record(o)
		f.version, f.racy = content.Seen(o.attr), o.attr.Coarse()
		f.open.content.Adopt(f.version)
		*state = edits{pause: state.pause}
	default:
		f.record(o)
		f.version = content.Version{Attr: o.attr}
		f.open.content.Follow(f.version)
	}
}

// finishEdits makes the cached data the current version's. via, if not nil, is
// a handle through which the file was changed.
func (fs *filesystem) finishEdits(ctx context.Context, f *file, via source.WriteFile) {
	fs.settle(ctx, f)
	state := &f.open.edits
	if !state.dirty || state.unseen {
		return
	}
	// Within one tick of the source's clock, our write has left the times as they
	// were. Another mount may trust them, so move them on.
	for deadline := time.Now().Add(source.FineTick); via != nil && f.version.SameVersion(state.base); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) || via.SetAttr(ctx, source.Change{Atime: &source.Now, Mtime: &source.Now}) != nil {
			break
		}
		state.unseen = true
		if fs.settle(ctx, f); !state.dirty || state.unseen {
			return
		}
	}
	f.open.content.Update(f.version)
	state.dirty = false
}

// An alteration changes a file's name or attributes, and not its content.
type alteration struct {
	from, to  string // its path before and after
	setsMtime bool
	apply     func() error
}

// alter carries out a, and keeps the file's cached data though its version
// changes. The caller holds f.mu, and a route to it.
func (fs *filesystem) alter(ctx context.Context, f *file, a alteration) error {
	vouched := f.version.IsRegular() && f.version.Size > 0
	if vouched {
		o, err := fs.stat(ctx, a.from, source.Fresh)
		vouched = err == nil && fs.observe(ctx, f, o, a.from)
	}
	before := f.version
	if vouched {
		vouched = fs.openContent(f, a.from) == nil
		defer fs.closeIfUnused(f)
	}
	err := a.apply()
	fs.edited(f)
	fs.metadata.Changed(a.to, false)
	if err != nil {
		return err
	}
	if f.open != nil && f.cached == a.from && a.to != a.from {
		f.open.content.Move(a.to)
		f.cached = a.to
	}
	o, err := fs.stat(ctx, a.to, source.Fresh)
	if err != nil {
		return nil // the change is made; the next look will find out the rest
	}
	if !vouched || !mayBeUntouched(before.Attr, o.attr, a.setsMtime) {
		fs.observe(ctx, f, o, a.to)
		return nil
	}
	f.record(o)
	if f.version.Attr = o.attr; a.setsMtime && o.attr.Coarse() {
		f.version = content.Seen(o.attr)
		f.racy = f.racy || time.Now().Before(f.version.Settles)
	}
	switch {
	case f.racy && o.attr.Coarse(): // a later change may hide behind these times
		f.open.content.Adopt(f.version)
	case f.open.edits.dirty:
		f.open.content.Follow(f.version)
	default:
		f.open.content.Update(f.version)
	}
	return nil
}

// mayBeUntouched reports whether after is what an alteration alone makes of before.
func mayBeUntouched(before, after source.Attr, setsMtime bool) bool {
	before.Ctime = after.Ctime
	if setsMtime {
		before.Mtime = after.Mtime
	}
	return before.SameVersion(after)
}
