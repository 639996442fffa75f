package coherence

import (
	"context"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// An Alteration changes a file's name or attributes, and not its content.
type Alteration struct {
	// Before and After find the file at the source, before the change and after it.
	Before, After func() (source.Object, error)
	// From and To are the paths that it moves between, if it moves.
	From, To  string
	SetsMtime bool
	Apply     func() error
}

// lookAt passes what find gives to fn, and reports false if there is no answer.
func (f *File) lookAt(ctx context.Context, find func() (source.Object, error), fn func(*Look) bool) bool {
	o, err := find()
	if err != nil {
		return false
	}
	defer source.Release(o)
	seen, err := f.files.Stat(ctx, o, source.Fresh)
	look := &Look{Observation: seen, Object: o}
	defer look.Close()
	return err == nil && fn(look)
}

// Alter carries out a, and keeps the file's cached data though its version changes.
// Apply may call the Alter or the Unlink of one other file, whose name the caller is moving too.
func (f *File) Alter(ctx context.Context, a Alteration) error {
	f.change.Lock()
	defer f.change.Unlock()
	if f.open != nil {
		f.check(ctx)
	}
	vouched := f.version.IsRegular() && (f.version.Size > 0 || f.open != nil) &&
		f.lookAt(ctx, a.Before, func(look *Look) bool { return f.observe(ctx, look) })
	before := f.version.Attr
	if vouched {
		vouched = f.openContent() == nil
		defer f.closeIfUnused()
	}
	err := a.Apply()
	if f.Touched(); err != nil {
		return err
	}
	if f.open != nil && f.cached == a.From && a.To != a.From && f.state != Frozen {
		f.open.content.Move(a.To)
		f.cached = a.To
	}
	// If there is no answer, the change is made all the same; the next look will find out the rest.
	f.lookAt(ctx, a.After, func(look *Look) bool {
		if !vouched || !mayBeUntouched(before, look.Attr, a.SetsMtime) {
			return f.observe(ctx, look)
		}
		f.keepData(look.Observation, a.SetsMtime)
		return true
	})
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

// keepData makes the cached data that of a version with the same content.
func (f *File) keepData(seen source.Observation, setsMtime bool) {
	version := content.Version{Attr: seen.Attr, Settles: f.version.Settles}
	if setsMtime && seen.Coarse() {
		version = content.Seen(seen.Attr)
	}
	f.setVersion(version, seen)
	switch f.racy = f.racy || isUnsettled(version); {
	case f.racy && seen.Coarse(): // a later change may hide behind these times
		f.dropData(version)
	case f.state.dirty():
		f.open.content.Follow(f.version)
	default:
		f.open.content.Update(f.version)
	}
}

// lingerLimit bounds the wait for a closed file's descriptors at the source to
// close. Until they have, NFS and sshfs answer an unlink by hiding the file.
const lingerLimit = time.Second

// AwaitClosed waits for the descriptors at the source that uses which have ended still have.
func (f *File) AwaitClosed() {
	f.change.Lock()
	closing := f.closing
	if f.change.Unlock(); closing != nil {
		tasks.Wait(closing, lingerLimit)
	}
}

// Unlink calls remove, which takes the file's last name, at path. It reports whether
// the source may have hidden the file instead, which keeps its folder from being empty.
func (f *File) Unlink(path string, remove func() error) (hidden bool, _ error) {
	f.change.Lock()
	defer f.change.Unlock()
	if hidden = f.open != nil; f.closing != nil {
		hidden = true
		tasks.Wait(f.closing, lingerLimit)
	}
	if err := remove(); err != nil {
		return false, err
	}
	if f.open != nil {
		f.open.content.Hide()
	}
	if f.cached = ""; f.version.IsRegular() {
		f.files.contents.Retire(path)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.version.Nlink = max(f.version.Nlink, 1) - 1; f.version.IsDir() {
		f.version.Nlink = 0
	}
	f.stamp, f.seen = f.files.Stamp(), time.Time{}
	return hidden, nil
}
