package vfs

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Here a file is opened at the source and looked at, in as few round trips as the kind of source allows.

// opening returns the visit that opens n with flags, and passes that to take.
func (n *Node) opening(ctx context.Context, flags int, take func(*coherence.Look) error) visit {
	return func(base source.Object, path string) error {
		look, err := n.openAt(ctx, base, path, flags)
		if err != nil {
			return err
		}
		defer closeOpened(look)
		return take(look)
	}
}

func (n *Node) openAt(ctx context.Context, base source.Object, path string, flags int) (*coherence.Look, error) {
	metered, ok := base.(source.MeteredObject)
	if doubter, remembers := base.(source.Doubter); remembers && n.fs.info.RemembersNames && path != "" {
		return n.openNamed(ctx, base, doubter, path, flags)
	} else if !ok {
		return n.fs.openAt(ctx, base, path, flags, n.file.Attr())
	}
	file, seen, err := n.openMetered(ctx, metered, path, flags&passedFlags)
	if err != nil {
		return nil, err
	}
	return coherence.Opened(seen, source.Share(file), flags, seen.At), nil
}

// openNamed is openAt on a source that remembers names. A file that loses a name gets a new ctime,
// so the server is asked about the name only then, and a warm open costs no more for it.
func (n *Node) openNamed(ctx context.Context, base source.Object, doubter source.Doubter, path string, flags int) (*coherence.Look, error) {
	ctime := n.file.Attr().Ctime.Time().UnixNano()
	for asked := ctime != n.namedAt.Load(); ; asked = true {
		if asked {
			doubter.Doubt(ctx, path)
		}
		look, err := n.fs.openAt(ctx, base, path, flags, n.file.Attr())
		if err != nil {
			return nil, err
		}
		now := look.Ctime.Time().UnixNano()
		if asked && now == ctime { // which it had before the server was asked
			n.namedAt.Store(ctime)
		}
		if asked || now == ctime {
			return look, nil
		}
		closeOpened(look)
		ctime = now
	}
}

// openAt opens what is at path, and looks at it. End the look with closeOpened.
func (fs *FS) openAt(ctx context.Context, base source.Object, path string, flags int, expected source.Attr) (*coherence.Look, error) {
	for try := 1; ; try++ {
		seen := fs.files.Asking()
		file, err := base.Open(ctx, path, flags&passedFlags)
		if err != nil {
			return nil, err
		}
		seen.Attr, err = file.Stat(ctx, source.Opened)
		if err == nil && !seen.IsRegular() {
			err = unix.ELOOP
		}
		// Attributes that go by the name are the descriptor's only if they were the same before the open.
		if err == nil && (!seen.ByName() || seen.SameVersion(expected) || try == staleTries) {
			return coherence.Opened(seen, source.Share(file), flags, seen.At), nil
		}
		if source.Release(file); err != nil && (!errors.Is(err, unix.ESTALE) && !errors.Is(err, unix.ENOTCONN) || try == staleTries) {
			return nil, err
		}
		expected = seen.Attr
	}
}

func closeOpened(look *coherence.Look) {
	look.Close()
	source.Release(look.Object)
}

// openingCached is opening for a file that may be cached whole. Its descriptor is then only a hold on
// the file, which need not be proven to be of one version: the stat can go beside the open, and not after it.
// That takes a server whose numbers say which file both are about.
func (n *Node) openingCached(ctx context.Context, flags int, take func(*coherence.Look) error) (_ visit, end func()) {
	slow, expected := n.opening(ctx, flags, take), n.file.Attr()
	if !n.fs.info.OpensBlind || writes(flags) || expected.Numbering != source.Unproven || expected.Coarse() {
		return slow, func() {}
	}
	complete, end := n.file.HoldIfComplete(ctx)
	if !complete {
		return slow, end
	}
	return func(base source.Object, path string) error {
		o, err := base.Find(ctx, path)
		if err != nil {
			return err
		}
		defer source.Release(o)
		if attr, err := o.Stat(ctx, source.Known); err != nil || attr.ID != expected.ID || !attr.IsRegular() {
			return slow(base, path)
		}
		var seen source.Observation
		stat := make(chan error, 1)
		go func() {
			var err error
			seen, err = n.fs.files.Stat(ctx, o, source.Fresh)
			stat <- err
		}()
		file, err := o.Open(ctx, "", flags&passedFlags)
		if statErr := <-stat; err == nil && statErr == nil && seen.SameVersion(expected) {
			look := coherence.Opened(seen, source.Share(file), flags, time.Time{})
			defer closeOpened(look)
			return take(look)
		} else if err == nil {
			source.Release(file)
		}
		return slow(base, path)
	}, end
}
