package fscache

import (
	"strings"

	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
)

// These types have the methods that only this module may call; see package inner. They are
// for the mount, which knows a file by more than its key and version, and also writes,
// renames and deletes. It opens each file once, however many programs have it open.
type (
	clientInternals struct{ *Client }
	fileInternals   struct{ *File }

	clientRef = inner.Ref[clientInternals]
	fileRef   = inner.Ref[fileInternals]
)

// OpenAlone is Open, but takes the key from any open File, which keeps its data until it is
// closed. With no key, the data is that of a file which has no name.
func (c clientInternals) OpenAlone(o Object) (*File, error) {
	if o.Key == "" {
		return c.open(o, unnamed)
	}
	return c.open(o, alone)
}

// Retire discards what is cached under key. A File that has it open keeps its data until it is closed.
func (c clientInternals) Retire(key string) {
	e := c.table.lockVacant(key)
	defer e.mu.Unlock()
	e.cookie, _ = cookie.Acquire(c.volume, key, nil, 0) // fails only once the volume is gone
	c.table.dropLocked(e, true)
}

// Peek reports whether key is open, and whether to open it in a version would discard another.
func (c clientInternals) Peek(key string, aux []byte, size int64) (open, other bool) {
	e := c.table.lock(key)
	defer e.mu.Unlock()
	if e.cookie == nil {
		c.table.dropLocked(e, false)
		return false, false
	}
	return e.files > 0, !inner.Of(e.cookie).Is(aux, size)
}

// EvictClosed discards the data whose key matches, unless that is open or hidden.
func (c clientInternals) EvictClosed(match func(key string) bool) error {
	return inner.Of(c.volume).EvictIf(func(key string) bool {
		if strings.HasPrefix(key, c.table.hiddenPrefix) || !match(key) {
			return false
		}
		open, _ := c.Peek(key, nil, 0)
		return !open
	})
}

// Cookie returns the cookie, for all but Rename and Relinquish.
func (f fileInternals) Cookie() *cookie.Cookie { return f.entry.cookie }

// Hide frees the key for another file. The data goes when the File is closed.
func (f fileInternals) Hide() {
	f.entry.mu.Lock()
	defer f.entry.mu.Unlock()
	f.table.hideLocked(f.entry)
}

// Move takes the cached data to key, and discards what was cached there.
func (f fileInternals) Move(key string) {
	t, e := f.table, f.entry
	e.mu.Lock()
	there := e.key == key
	if !there {
		// Nobody else locks a hidden entry while holding another, so two moves cannot deadlock.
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
	e.hidden, vacant.gone = false, true
}

// Hold keeps the cookie in use until release is called, so that the next open need not
// look its blob up again.
func (f fileInternals) Hold() (release func()) {
	f.entry.mu.Lock()
	defer f.entry.mu.Unlock()
	if f.table.useLocked(f.entry) != nil {
		return func() {}
	}
	return func() { f.table.unuse(f.entry) }
}

// BeginClose is Close in two steps, for a File that nobody reads any more. It frees the key
// at once, and finish does what may wait for the disk.
func (f fileInternals) BeginClose() (finish func()) {
	f.entry.beginClose()
	return func() {
		inner.Must(f.Reader.Close())
		f.table.unuse(f.entry)
	}
}
