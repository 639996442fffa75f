package nametree

import (
	"cmp"
	"slices"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// dotsOffset is the offset of "..", which follows ".". All names come after it.
const dotsOffset = 2

// An Entry is a name in a listing.
type Entry struct {
	source.Entry
	// Offset is where the listing resumes after the entry.
	Offset uint64
}

// A Listing is a folder's entries, in the order of a hash of their names. The
// hash is the offset, so that depends on no other name. A listing can resume in
// any later listing of the folder, and show each untouched name exactly once.
//
// A Listing is not safe for concurrent use.
type Listing struct {
	entries []Entry
	added   []Entry // not yet in entries
	removed map[string]bool
}

func entryOf(e source.Entry) Entry {
	// 62 bits leave room for the dots, and keep the offset positive.
	return Entry{e, xxhash.Sum64String(e.Name)>>2 + dotsOffset + 1}
}

func byOffset(a, b Entry) int {
	return cmp.Or(cmp.Compare(a.Offset, b.Offset), cmp.Compare(a.Name, b.Name))
}

// CompareListed orders two names as a listing does.
func CompareListed(a, b string) int {
	return byOffset(entryOf(source.Entry{Name: a}), entryOf(source.Entry{Name: b}))
}

// NewListing returns the listing of the folder with the inode number self.
func NewListing(self, parent uint64, entries []source.Entry) *Listing {
	l := &Listing{entries: make([]Entry, 0, len(entries)+2)}
	for i, ino := range []uint64{self, parent} {
		l.entries = append(l.entries, Entry{source.Entry{Name: ".."[:i+1], Type: unix.S_IFDIR, Ino: ino}, uint64(i + 1)})
	}
	for _, e := range entries {
		l.entries = append(l.entries, entryOf(e))
	}
	l.sort()
	return l
}

func (l *Listing) sort() {
	slices.SortFunc(l.entries, byOffset)
	// The source's own listing may repeat a name that was changing.
	l.entries = slices.CompactFunc(l.entries, func(a, b Entry) bool { return a.Name == b.Name })
	for i := 1; i < len(l.entries); i++ { // two names with one hash
		l.entries[i].Offset = max(l.entries[i].Offset, l.entries[i-1].Offset+1)
	}
}

// Remove follows our own removal of a name.
func (l *Listing) Remove(name string) {
	if l.removed == nil {
		l.removed = map[string]bool{}
	}
	l.removed[name] = true
}

// Add follows our own making of a name.
func (l *Listing) Add(e source.Entry) {
	delete(l.removed, e.Name)
	l.added = append(l.added, entryOf(e))
}

// merge brings the added entries in, each in place of any other of its name.
func (l *Listing) merge() {
	slices.Reverse(l.added)
	slices.SortStableFunc(l.added, byOffset)
	merged, rest := make([]Entry, 0, len(l.entries)+len(l.added)), l.entries
	for _, e := range slices.CompactFunc(l.added, func(a, b Entry) bool { return a.Name == b.Name }) {
		i, replaces := slices.BinarySearchFunc(rest, e, byOffset)
		if merged, rest = append(append(merged, rest[:i]...), e), rest[i:]; replaces {
			rest = rest[1:]
		}
	}
	merged = append(merged, rest...)
	l.entries, l.added = merged, nil
}

// After returns up to limit of the entries that follow offset.
func (l *Listing) After(offset uint64, limit int) (page []Entry) {
	if len(l.added) > 0 {
		l.merge()
	}
	i, _ := slices.BinarySearchFunc(l.entries, offset+1, func(e Entry, offset uint64) int { return cmp.Compare(e.Offset, offset) })
	for ; i < len(l.entries) && len(page) < limit; i++ {
		if !l.removed[l.entries[i].Name] {
			page = append(page, l.entries[i])
		}
	}
	return page
}
