package fscache

import (
	"fmt"
	"io/fs"

	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
)

// An Object is one version of a file on the server, and the way to read it.
type Object struct {
	// Key names the file, in 1 to 4096 bytes.
	Key string
	// Aux tells this version from any other, in up to 512 bytes: an ETag, say, or a
	// change counter. Cached data is used only if Aux and Size both match.
	Aux  []byte
	Size int64
	// Fetch reads this version from the server.
	Fetch   netfsread.FetchFunc
	Options netfsread.Options
}

// A File is one caller's open of an Object. It has all the methods of its Reader, such as
// ReadAt and Prefetch.
type File struct {
	*netfsread.Reader
	fileRef
	table *table
	entry *entry
}

// Open returns a File, to be closed. It does not wait for the disk unless it has to discard
// another version.
//
// If others have the key open in another version, they keep theirs, and what is cached of it,
// until they close. Only the version that was opened last stays in the cache.
func (c *Client) Open(o Object) (*File, error) {
	if inner.Of(c.volume).Ended() {
		return nil, fmt.Errorf("open %q: %w", o.Key, fs.ErrClosed)
	}
	return c.open(o, shared)
}

func (c *Client) open(o Object, mode openMode) (*File, error) {
	// Before anything is hidden or discarded for its sake.
	if o.Fetch == nil || o.Size < 0 || len(o.Aux) > cookie.MaxAux {
		return nil, fmt.Errorf("open %q: %w: it needs a Fetch, a size of 0 or more, and up to %d bytes of aux data", o.Key, cookie.ErrInvalid, cookie.MaxAux)
	}
	e, err := c.table.open(o.Key, o.Aux, o.Size, mode)
	if err != nil {
		return nil, err
	}
	f := &File{table: c.table, entry: e}
	f.fileRef = inner.To(fileInternals{f})
	if f.Reader, err = netfsread.Open(e.cookie, o.Fetch, o.Options); err != nil {
		e.beginClose()
		c.table.unuse(e)
		return nil, err
	}
	return f, nil
}

// Close ends this caller's reads, and waits until what it has fetched is stored.
func (f *File) Close() error {
	// Only now can no read of this version be under way, and the cookie pass to another.
	if err := f.Reader.Close(); err != nil {
		return err
	}
	f.entry.beginClose()
	f.table.unuse(f.entry)
	return nil
}
