package offline

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/catalog"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An object passes its calls on and notes the answers, or in an outage leaves them to stored.go.
type object struct {
	s     *Source
	place *place
	// shown is what it has last shown itself to be, or nil.
	shown atomic.Pointer[source.Attr]

	mu     sync.Mutex
	live   source.Object // nil if it was found in an outage, and has not been used since
	calls  int           // under way on live, which may have been given up on
	closed bool
}

func (s *Source) newObject(live source.Object, p *place) source.Object {
	o := &object{s: s, place: p, live: live}
	if s.info.Metered {
		return metered{o}
	}
	return o
}

// own returns the object behind one of our Objects.
func own(o source.Object) *object {
	wrapper, _ := source.Unshared(o).(interface{ own() *object })
	return wrapper.own()
}

func (o *object) own() *object { return o }

// hold returns the source's own Object, which stays open until release. It may block on the source.
func (o *object) hold(ctx context.Context) (live source.Object, release func(), err error) {
	o.mu.Lock()
	if o.live == nil && !o.closed {
		o.mu.Unlock()
		if live, err = o.findAgain(ctx); err != nil {
			return nil, nil, err
		}
		if o.mu.Lock(); o.live == nil && !o.closed {
			o.live = live
		} else {
			defer source.Release(live)
		}
	}
	defer o.mu.Unlock()
	if o.closed {
		return nil, nil, unix.EBADF
	}
	o.calls++
	return o.live, func() {
		o.mu.Lock()
		o.calls--
		last := o.closed && o.calls == 0
		if o.mu.Unlock(); last {
			source.Release(o.live)
		}
	}, nil
}

// findAgain finds at the source what was found in the catalog.
func (o *object) findAgain(ctx context.Context) (source.Object, error) {
	path, err := o.path()
	if err != nil {
		return nil, unix.ESTALE
	}
	top, err := o.s.live.Top(ctx)
	if err != nil {
		return nil, err
	}
	defer source.Release(top)
	live, err := top.Find(source.As(ctx, nil), path)
	if shown := o.shown.Load(); err == nil && shown != nil && shown.Stable() {
		if attr, _ := live.Stat(ctx, source.Known); attr.ID != shown.ID {
			source.Release(live)
			return nil, unix.ESTALE
		}
	}
	return live, err
}

// Close leaves the descriptor to any call that was given up on, since its number must not pass to another file.
func (o *object) Close() error {
	o.s.leave(o.place)
	o.mu.Lock()
	live, idle := o.live, o.calls == 0
	o.closed = true
	if o.mu.Unlock(); live == nil || !idle {
		return nil
	} else if _, isFile := live.(source.File); !isFile { // which asks no server
		return live.Close()
	}
	return o.s.watch.finish(live.Close)
}

// on turns a call on the source's own Object into one for ask.
func on[T any](o *object, call func(context.Context, source.Object) (T, error)) func(context.Context) (T, error) {
	return func(ctx context.Context) (none T, _ error) {
		live, release, err := o.hold(ctx)
		if err != nil {
			return none, err
		}
		defer release()
		return call(ctx, live)
	}
}

func (o *object) Stat(ctx context.Context, freshness source.Freshness) (source.Attr, error) {
	s, stamp, byPath := o.s, o.s.catalog.Stamp(), o.s.info.Local == ""
	if freshness == source.Known && !byPath { // which asks nobody, and is no news
		if attr, found := o.known(ctx); found {
			return attr, nil
		}
	}
	attr, err := ask(ctx, s.watch, on(o, func(ctx context.Context, live source.Object) (source.Attr, error) { return live.Stat(ctx, freshness) }), nil)
	switch {
	case errors.Is(err, errOffline):
		return o.storedAttr(ctx)
	case err == nil:
		o.seen(attr, stamp, byPath)
	case byPath:
		o.failed(ctx, "", err, stamp)
	}
	return attr, err
}

// known returns the attributes that an object of a folder source was found with, unless that was in the catalog.
func (o *object) known(ctx context.Context) (_ source.Attr, found bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.live == nil || o.closed {
		return source.Attr{}, false
	}
	attr, err := o.live.Stat(ctx, source.Known)
	return attr, err == nil
}

func (o *object) isFolder(ctx context.Context) bool {
	attr, _ := o.known(ctx)
	return attr.IsDir()
}

// checkPlace takes its path from a folder that another client has moved or replaced while we held it.
func (o *object) checkPlace(ctx context.Context) {
	path, err := o.path()
	if err != nil || path == "" || o.s.info.Local == "" {
		return
	}
	if attr, found := o.known(ctx); found && attr.IsDir() {
		if r, err := o.s.catalog.Get(path); isAnother(&attr, r) || source.IsGone(err) {
			o.s.naming.Lock()
			defer o.s.naming.Unlock()
			o.place.lost = true
		}
	}
}

// seen notes the object's attributes. One that stays with its file may have lost its name, unless it has just been found.
func (o *object) seen(attr source.Attr, stamp uint64, byPath bool) {
	before := o.shown.Swap(&attr)
	o.s.note(o.place, "", func(path string) {
		if before != nil && !byPath {
			if r, _ := o.s.catalog.Get(path); r.Attr == nil || r.Attr.ID != before.ID || before.Numbering == source.Unnumbered && !r.Attr.SameVersion(*before) {
				return
			}
		}
		o.s.catalog.Seen(path, attr, stamp)
	})
}

// failed notes what the error of a call about path under o says.
func (o *object) failed(ctx context.Context, path string, err error, stamp uint64) {
	switch {
	case errors.Is(err, unix.ENOENT) && o.s.mayHideNames(ctx) && o.hasHidden(ctx, path):
		o.refused(ctx, path, unix.R_OK|unix.X_OK)
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENOTDIR):
		o.s.note(o.place, path, func(path string) { o.s.catalog.Gone(path, stamp) })
	case errors.Is(err, unix.EACCES):
		o.refused(ctx, path, unix.R_OK)
	}
}

// amend changes the object's record, unless that may be of another file or has other rights.
func (o *object) amend(ctx context.Context, change func(*catalog.Record)) {
	shown := o.shown.Load()
	if shown == nil && o.s.info.Local != "" {
		attr, found := o.known(ctx)
		if shown = &attr; !found {
			return
		}
	}
	o.s.note(o.place, "", func(path string) {
		o.s.catalog.Amend(path, func(r *catalog.Record) {
			if shown == nil || r.SameRights(*shown) {
				change(r)
			}
		})
	})
}

func (o *object) Find(ctx context.Context, path string) (source.Object, error) {
	s, stamp := o.s, o.s.catalog.Stamp()
	o.checkPlace(ctx)
	found, err := s.reach(ctx, on(o, func(ctx context.Context, live source.Object) (source.Object, error) { return live.Find(ctx, path) }))
	oneStep := s.info.Local != "" && path != "" && !strings.Contains(path, "/")
	switch {
	case errors.Is(err, errOffline):
		_, err = o.stored(ctx, path)
	case oneStep && errors.Is(err, unix.EACCES):
		o.refused(ctx, "", unix.X_OK)
	case oneStep && (err == nil || errors.Is(err, unix.ENOENT)):
		o.granted(ctx, unix.X_OK)
	}
	if err != nil {
		if source.IsGone(err) {
			o.failed(ctx, path, err, stamp)
		}
		return nil, err
	}
	next := s.newObject(found, s.newPlace(o.place, path))
	if path == "" {
		own(next).shown.Store(o.shown.Load())
	}
	return next, nil
}

func (o *object) List(ctx context.Context) ([]source.Entry, error) {
	o.checkPlace(ctx)
	list := func(ctx context.Context) ([]source.Entry, error) {
		return ask(ctx, o.s.watch, on(o, func(ctx context.Context, live source.Object) ([]source.Entry, error) { return live.List(ctx) }), nil)
	}
	stamp := o.s.catalog.Stamp()
	entries, err := list(ctx)
	switch {
	case errors.Is(err, errOffline):
		return o.storedList(ctx)
	case errors.Is(err, unix.EACCES):
		o.refused(ctx, "", unix.R_OK)
	}
	if err != nil {
		return nil, err
	}
	all := entries
	if o.s.mayHideNames(ctx) && !o.isStored(entries) {
		if all, err = list(source.As(ctx, nil)); err != nil {
			all = entries
		}
	}
	o.s.note(o.place, "", func(path string) { o.s.catalog.Listed(path, all, stamp) })
	if !o.s.mayHideNames(ctx) || o.isStored(entries) {
		o.granted(ctx, unix.R_OK)
	}
	return entries, nil
}

// isStored reports whether the folder's stored listing has just the names of entries.
func (o *object) isStored(entries []source.Entry) (same bool) {
	o.s.note(o.place, "", func(path string) { same = o.s.catalog.Lists(path, entries) })
	return same
}

// isAnother reports whether r is sure not to be of the file that has shown some attributes, which may be nil.
func isAnother(shown *source.Attr, r catalog.Record) bool {
	return shown != nil && r.Attr != nil && shown.Numbering >= source.Unproven && shown.Ino != r.Attr.Ino
}

func (o *object) Readlink(ctx context.Context) (string, error) {
	target, err := ask(ctx, o.s.watch, on(o, func(ctx context.Context, live source.Object) (string, error) { return live.Readlink(ctx) }), nil)
	if errors.Is(err, errOffline) {
		return o.storedTarget(ctx)
	} else if err == nil {
		o.amend(ctx, func(r *catalog.Record) { r.Target = target })
	}
	return target, err
}

func (o *object) Getxattr(ctx context.Context, name string) ([]byte, error) {
	value, err := ask(ctx, o.s.watch, on(o, func(ctx context.Context, live source.Object) ([]byte, error) { return live.Getxattr(ctx, name) }), nil)
	switch {
	case errors.Is(err, errOffline):
		return o.storedXattr(ctx, name)
	case o.s.info.Local != "" && (err == nil || errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EOPNOTSUPP)) && !isTrusted(name):
		o.amend(ctx, func(r *catalog.Record) { r.SetXattr(name, value, err == nil) })
	}
	return value, err
}

func (o *object) Listxattr(ctx context.Context) ([]string, error) {
	names, err := ask(ctx, o.s.watch, on(o, func(ctx context.Context, live source.Object) ([]string, error) { return live.Listxattr(ctx) }), nil)
	switch {
	case errors.Is(err, errOffline):
		return o.storedXattrNames(ctx)
	case o.s.info.Local != "" && err == nil:
		o.amend(ctx, func(r *catalog.Record) { r.SetXattrNames(withoutTrusted(names)) })
	}
	return names, err
}

func (o *object) Access(ctx context.Context, mask uint32) error {
	_, err := ask(ctx, o.s.watch, on(o, func(ctx context.Context, live source.Object) (bool, error) { return true, live.Access(ctx, mask) }), nil)
	switch {
	case errors.Is(err, errOffline):
		return o.storedAccess(ctx, mask)
	case o.s.info.Local == "" || mask != unix.X_OK: // a client may answer without its server, which has its say at an open
	case err == nil && !o.isFolder(ctx): // this is all that an exec asks
		o.granted(ctx, mask)
	case errors.Is(err, unix.EACCES):
		o.refused(ctx, "", mask)
	}
	return err
}

// Doubt implements source.Doubter.
func (o *object) Doubt(ctx context.Context, path string) {
	_, _ = ask(ctx, o.s.watch, on(o, func(ctx context.Context, live source.Object) (bool, error) { // the look-up will meet any error
		source.Doubt(ctx, live, path)
		return true, nil
	}), nil)
}
