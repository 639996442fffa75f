package content

import (
	"context"
	"errors"
	"time"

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
	table    *Table
	entry    *entry
	reader   *netfsread.Reader
	upstream upstream
}

// Open returns the content of the file at path, or of one that has no name if
// path is "". A fetch that lacks a good handle calls connect, which opens the
// file at the source and passes that to Offer or Lend.
func (t *Table) Open(path string, version Version, connect func(context.Context) error) (*File, error) {
	if caughtUp := t.caughtUp.Next(); t.lagging.Load() >= t.maxLagging {
		tasks.Wait(caughtUp, lagPause)
	}
	key := Key(path)
	if path == "" {
		key = t.privateKey()
	}
	e := t.lockUnowned(key)
	defer e.mu.Unlock()
	e.private = path == ""
	if err := t.useLocked(e, version.Attr); err != nil {
		return nil, err
	}
	e.owned = true
	f := &File{table: t, entry: e}
	f.upstream.version, f.upstream.connect = version, connect
	var err error
	opts := netfsread.Options{Confirm: f.upstream.confirm}
	if !t.stores(path) {
		opts.Confirm = func(context.Context, time.Time) error { return errExcluded }
	}
	f.reader, err = netfsread.Open(e.cookie, f.upstream.fetch, opts)
	must(err)
	if time.Now().Before(version.Settles) {
		f.reader.Forget() // what a File that is still closing has fetched
	}
	return f, nil
}

// Close ends the File. It does not block: stores under way finish in the background,
// and then the result is closed.
func (f *File) Close() <-chan struct{} {
	f.entry.mu.Lock()
	f.entry.owned = false
	f.entry.mu.Unlock()
	closed := make(chan struct{})
	f.table.lagging.Add(1)
	f.table.closing.Go(func() {
		defer f.table.caughtUp.Broadcast()
		defer f.table.lagging.Add(-1)
		defer close(closed)
		must(f.reader.Close())
		f.upstream.close()
		f.table.unuse(f.entry)
	})
	return closed
}

// Keep keeps the look-up of the cached data until release is called, so that a File
// which is opened meanwhile need not repeat it.
func (f *File) Keep() (release func()) {
	e := f.entry
	e.mu.Lock()
	defer e.mu.Unlock()
	if f.table.useLocked(e, e.version) != nil {
		return func() {}
	}
	return func() { f.table.unuse(e) }
}

// ReadAt reads as netfsread.Reader.ReadAtContext does.
func (f *File) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	return f.reader.ReadAtContext(ctx, p, off)
}

// Access waits for the look-up and returns a hold on the cached data.
func (f *File) Access(ctx context.Context) (store.Access, error) {
	return inner.Of(f.entry.cookie).Access(ctx)
}

// Complete reports whether all of the file is cached.
func (f *File) Complete(ctx context.Context) bool {
	access, err := f.Access(ctx)
	defer access.End()
	return err == nil && (access.Size == 0 || access.Complete())
}

// CountHit counts bytes that were read from the cache past the File.
func (f *File) CountHit(n int) { inner.Of(f.entry.cookie).Counters().HitBytes.Add(int64(n)) }

// Adopt discards the cached data, because the source has another version.
func (f *File) Adopt(version Version) {
	e := f.entry
	e.mu.Lock()
	defer e.mu.Unlock()
	// In this order, no fetch for the new version can use a handle on the old.
	f.upstream.change(version, false)
	must(e.cookie.Invalidate(version.Aux(), version.Size))
	e.version = version.Attr
}

// Forget drops the bytes that were fetched but could not be stored.
func (f *File) Forget() { f.reader.Forget() }

// Hide frees the file's key for another file. Its data goes when it is closed.
func (f *File) Hide() {
	f.entry.mu.Lock()
	defer f.entry.mu.Unlock()
	f.table.hideLocked(f.entry)
}

// Move takes the cached data to path, and discards what was cached there.
func (f *File) Move(path string) {
	t, e, key := f.table, f.entry, Key(path)
	e.mu.Lock()
	there := e.key == key
	if !there {
		// Nobody else locks a private entry while holding another, so two moves cannot deadlock.
		t.hideLocked(e)
	}
	e.mu.Unlock()
	if there {
		return
	}
	vacant := t.lockVacant(key)
	defer vacant.mu.Unlock()
	e.mu.Lock()
	defer e.mu.Unlock()
	t.rekeyLocked(e, key)
	e.private, vacant.gone = false, true
}

// ReadCached fills p from the cache alone, or returns an error.
func (f *File) ReadCached(p []byte, off int64) error {
	if n, err := f.reader.ReadCached(p, off, netfsread.HoleFail); n < len(p) {
		return err
	}
	return nil
}

// Size returns the size of the file.
func (f *File) Size() int64 { return f.reader.Size() }

// Fill fetches what a range lacks, and waits until that is stored or dropped.
func (f *File) Fill(ctx context.Context, off, size int64) error {
	if err := f.reader.Prefetch(ctx, off, size); err != nil {
		return err
	}
	return f.reader.Flush(ctx)
}
