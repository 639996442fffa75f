package content

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/fscache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
)

// lagPause is the most that an open waits for another file to finish closing.
const lagPause = 10 * time.Millisecond

var errExcluded = errors.New("file is not to be stored")

// A Version is a file's attributes, and the time from which they are sure to
// change with its content.
type Version struct {
	source.Attr
	Settles time.Time
}

// Seen returns the version of attributes that have just been read.
func Seen(attr source.Attr) Version { return Version{attr, attr.Settles(time.Now())} }

// A File is the content of one file while that is open. Reads may run at any
// time; the caller serialises the other methods.
type File struct {
	files    *Files
	cached   *fscache.File
	upstream upstream
	tail     atomic.Int64 // where the bytes start that a reader follows, or 0
}

// Open returns the content of the file at path, or of one that has no name if
// path is "". A fetch that lacks a good handle calls connect, which opens the
// file at the source and passes that to Offer or OfferUnproven. former, if not "", is
// the path that the file had when it was last open.
func (fs *Files) Open(path, former string, version Version, connect func(context.Context) error) (f *File, err error) {
	if caughtUp := fs.caughtUp.Next(); fs.lagging.Load() >= fs.maxLagging {
		tasks.Wait(caughtUp, lagPause)
	}
	if version.HasOtherNames() {
		fs.linked.Store(true)
	}
	fs.moves.claim(path, func(key string) {
		switch {
		case path != "" && fs.evicting.has(path):
			inner.Of(fs.client).Retire(Key(path))
			key = path
		case key == path:
			if former != "" && former != path && path != "" && version.Stable() && fs.isFree(former, version.Attr) && fs.holds(former, version.Attr) {
				key = former // another client has renamed its folder
			}
		case key == "" || !fs.isFree(key, version.Attr):
			inner.Of(fs.client).Retire(Key(path))
			key = path
		}
		if f, err = fs.openKey(key, path, version, connect); err == nil && key != path {
			inner.Of(f.cached).Move(Key(path))
		}
	})
	return f, err
}

func (fs *Files) openKey(key, path string, version Version, connect func(context.Context) error) (_ *File, err error) {
	f := &File{files: fs}
	f.upstream.version, f.upstream.connect, f.upstream.path = version, connect, path
	object := fscache.Object{Key: Key(key), Aux: version.Aux(), Size: version.Size, Fetch: f.upstream.fetch, Options: fs.reading}
	if fs.stores(path) {
		object.Options.Confirm, f.upstream.peers, f.upstream.own = f.upstream.confirm, fs.peers, fs.own
	} else {
		object.Options.Confirm = func(context.Context, time.Time) error { return errExcluded }
	}
	if f.cached, err = inner.Of(fs.client).OpenAlone(object); err != nil {
		return nil, err
	}
	if time.Now().Before(version.Settles) {
		f.cached.Forget() // what a File that is still closing has fetched
	}
	return f, nil
}

func (f *File) cookie() *cookie.Cookie { return inner.Of(f.cached).Cookie() }

// Close ends the File. It does not block: stores under way finish in the background,
// and then the result is closed.
func (f *File) Close() <-chan struct{} {
	finish, closed := inner.Of(f.cached).BeginClose(), make(chan struct{})
	f.files.lagging.Add(1)
	f.files.closing.Go(func() {
		defer f.files.caughtUp.Broadcast()
		defer f.files.lagging.Add(-1)
		defer close(closed)
		finish()
		f.upstream.close()
	})
	return closed
}

// Keep keeps the look-up of the cached data until release is called, so that a File
// which is opened meanwhile need not repeat it.
func (f *File) Keep() (release func()) { return inner.Of(f.cached).Hold() }

// ReadAt reads as netfsread.Reader.ReadAtContext does.
func (f *File) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	if n, ok := f.readTail(ctx, p, off); ok && n < len(p) {
		return n, io.EOF
	} else if ok {
		return n, nil
	}
	return f.cached.ReadAtContext(ctx, p, off)
}

// Access waits for the look-up and returns a hold on the cached data.
func (f *File) Access(ctx context.Context) (store.Access, error) {
	return inner.Of(f.cookie()).Access(ctx)
}

// Complete reports whether all of the file is cached.
func (f *File) Complete(ctx context.Context) bool {
	access, err := f.Access(ctx)
	defer access.End()
	return err == nil && (access.Size == 0 || access.Complete())
}

// CountHit counts bytes that were read from the cache past the File.
func (f *File) CountHit(n int) { inner.Of(f.cookie()).Counters().HitBytes.Add(int64(n)) }

// Adopt discards the cached data, because the source has another version.
func (f *File) Adopt(version Version) {
	f.grew(f.Size(), version.Size)
	// In this order, no fetch for the new version can use a handle on the old.
	f.upstream.change(version, false)
	inner.Must(inner.Of(f.cookie()).Supersede(version.Aux(), version.Size))
}

// Forget drops the bytes that were fetched but could not be stored.
func (f *File) Forget() { f.cached.Forget() }

// Hide frees the file's key for another file. Its data goes when it is closed.
func (f *File) Hide() {
	f.upstream.setPath("")
	inner.Of(f.cached).Hide()
}

// Move takes the cached data to path, and discards what was cached there.
func (f *File) Move(path string) {
	f.upstream.setPath(path)
	f.files.moves.claim(path, func(string) { inner.Of(f.cached).Move(Key(path)) })
}

// ReadCached fills p from the cache alone, or returns an error.
func (f *File) ReadCached(p []byte, off int64) error {
	if n, err := f.cached.ReadCached(p, off, netfsread.HoleFail); n < len(p) {
		return err
	}
	return nil
}

// Size returns the size of the file.
func (f *File) Size() int64 { return f.cached.Size() }

// A Reason says why the mount fetches by itself.
type Reason int

// The reasons.
const (
	Ahead   Reason = iota // of a program
	Wanted                // by the operator
	ForPeer               // whose request has memory of its own
)

// Fill fetches what a range lacks, and waits until that is stored or dropped.
func (f *File) Fill(ctx context.Context, off, size int64, why Reason) error {
	access, err := f.Access(ctx)
	if err != nil {
		return err
	}
	switch why {
	case Wanted:
		access.Want()
	case Ahead:
		access.Ahead()
	case ForPeer:
		access.FirstPass()
	}
	access.End()
	return inner.Of(f.cached.Reader).Fill(ctx, off, size, why == ForPeer)
}
