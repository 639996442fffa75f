// Package listings keeps the listings of folders, within a bound on their memory.
package listings

import (
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/cachefilesd-go/cachefilesd-go/internal/packed"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

const (
	maxBytes = 32 << 20
	// folderCost is what a folder weighs beside its entries.
	folderCost = 400
	typeShift  = 12
)

// A Listing is a folder's entries, without attributes. It never changes.
type Listing struct {
	// Folder is what the folder showed before it was listed.
	Folder source.Attr
	// Dated says that no name can come or go and leave Folder as it is.
	Dated bool
	At    time.Time // when the source was asked
	// For, if not nil, is the only user who may be shown it.
	For *source.Credentials

	folded  []uint64 // sorted hashes of the names in lower case, with the lowest bit set for a folder
	entries string   // packed
}

func (l *Listing) cost() int { return len(l.entries) + 8*len(l.folded) }

// Entries returns the entries, in the source's order.
func (l *Listing) Entries() []source.Entry {
	entries, r := make([]source.Entry, len(l.folded)), packed.Reader(l.entries)
	for i := range entries {
		entries[i] = source.Entry{Name: r.Text(), Type: uint32(r.Uint()) << typeShift, Numbering: source.Numbering(r.Uint()), Ino: r.Uint()}
	}
	return entries
}

// unlisted are the folders of snapshots, which servers hide from a listing and yet let be looked up.
var unlisted = []string{".zfs", ".snap", ".snapshot", ".snapshots", ".snaps", ".ckpt", ".vscan", ".etc"}

func fold(name string) uint64 { return xxhash.Sum64String(strings.ToLower(name)) &^ 1 }

// HasFolder reports whether a folder is listed by name, in any case.
func (l *Listing) HasFolder(name string) bool {
	_, found := slices.BinarySearch(l.folded, fold(name)|1)
	return found
}

// Lacks reports whether a look-up of name would have failed. A server may ignore case and trailing dots, normalise
// accents, and know short names, streams and snapshots; so any name that could be another's may be there.
func (l *Listing) Lacks(name string) bool {
	odd := strings.ContainsFunc(name, func(r rune) bool { return r > '}' || strings.ContainsRune(`:@#\`, r) })
	if odd || strings.TrimRight(name, ". ") != name || slices.Contains(unlisted, name) {
		return false
	}
	_, found := slices.BinarySearch(l.folded, fold(name))
	return !found && !l.HasFolder(name)
}

// A Cache has the last listing of each folder, by the folder's inode number. It is safe for concurrent use.
type Cache struct {
	mu      sync.Mutex
	folders *simplelru.LRU[uint64, *folder]
	bytes   int
}

type folder struct {
	listing *Listing // nil if there is none
	misses  int
}

// NewCache returns an empty cache that holds up to 32 MiB.
func NewCache() *Cache {
	c := new(Cache)
	c.folders, _ = simplelru.NewLRU(math.MaxInt, func(_ uint64, f *folder) { // fails only for no size
		if c.bytes -= folderCost; f.listing != nil {
			c.bytes -= f.listing.cost()
		}
	})
	return c
}

func (c *Cache) folderLocked(number uint64) *folder {
	f, ok := c.folders.Get(number)
	if !ok {
		f, c.bytes = new(folder), c.bytes+folderCost
		c.folders.Add(number, f)
		c.trimLocked()
	}
	return f
}

func (c *Cache) trimLocked() {
	for c.bytes > maxBytes {
		c.folders.RemoveOldest()
	}
}

// Get returns a folder's listing, or nil.
func (c *Cache) Get(number uint64) *Listing {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f, ok := c.folders.Get(number); ok {
		return f.listing
	}
	return nil
}

// Begin is called before a folder is listed. keep keeps the result, unless the folder has been dropped meanwhile.
func (c *Cache) Begin(number uint64) (keep func(Listing, []source.Entry)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.folderLocked(number)
	return func(l Listing, entries []source.Entry) {
		var w packed.Writer
		l.folded = make([]uint64, len(entries))
		for i, e := range entries { // attributes would go stale without the listing doing so
			w.Text(e.Name)
			w.Uint(uint64(e.Type>>typeShift), uint64(e.Numbering), e.Ino)
			if l.folded[i] = fold(e.Name); e.Type == unix.S_IFDIR {
				l.folded[i] |= 1
			}
		}
		if l.entries = string(w); l.cost() > maxBytes/2 {
			return
		}
		slices.Sort(l.folded)
		c.mu.Lock()
		defer c.mu.Unlock()
		if now, _ := c.folders.Peek(number); now != f || f.listing != nil && f.listing.At.After(l.At) {
			return
		} else if f.listing != nil {
			c.bytes -= f.listing.cost()
		}
		f.listing, c.bytes = &l, c.bytes+l.cost()
		c.trimLocked()
	}
}

// Missed counts a name that a folder has been found to lack, and returns how many there have been.
func (c *Cache) Missed(number uint64) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.folderLocked(number)
	f.misses++
	return f.misses
}

// Misses returns that count.
func (c *Cache) Misses(number uint64) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f, ok := c.folders.Peek(number); ok {
		return f.misses
	}
	return 0
}

// Drop forgets all of a folder, whose names have changed.
func (c *Cache) Drop(number uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.folders.Remove(number)
}

// Clear forgets all.
func (c *Cache) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.folders.Purge()
}
