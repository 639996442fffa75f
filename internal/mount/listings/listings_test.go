package listings

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

var some = []source.Entry{{Name: "README", Type: unix.S_IFREG, Ino: 1 << 40}, {Name: "Src", Type: unix.S_IFDIR, Ino: 2}, {Name: "\xff"}}

func TestAListingReadsBackInItsOrder(t *testing.T) {
	c := NewCache()
	c.Begin(1)(Listing{}, some)
	tk.Equal(t, "the same entries", slices.Equal(c.Get(1).Entries(), some), true)
	tk.Equal(t, "src is a folder", c.Get(1).HasFolder("src"), true)
	tk.Equal(t, "README is a folder", c.Get(1).HasFolder("README"), false)
}

func TestOnlyANameThatNoServerCouldFindIsLacking(t *testing.T) {
	c := NewCache()
	c.Begin(1)(Listing{}, some)
	for name, want := range map[string]bool{
		"other": true, ".git": true, "README.md": true,
		"README": false, "readme": false, "SRC": false, "README.": false, "README .": false,
		"READM~1": false, "README:stream": false, "caf\u00e9": false, ".zfs": false, "@GMT-2026.01.01-00.00.00": false,
	} {
		tk.Equal(t, name+" is lacking", c.Get(1).Lacks(name), want)
	}
}

func TestAListingThatWasOvertakenIsNotKept(t *testing.T) {
	c, began := NewCache(), time.Now()
	keep := c.Begin(1)
	c.Drop(1)
	keep(Listing{}, some)
	tk.Equal(t, "the listing from before a change", c.Get(1), nil)

	keep = c.Begin(1)
	c.Begin(1)(Listing{At: began.Add(time.Second)}, some[:1])
	keep(Listing{At: began}, some)
	tk.Equal(t, "entries of the later listing", len(c.Get(1).Entries()), 1)
}

func TestTheOldestListingsMakeRoom(t *testing.T) {
	c, entries := NewCache(), make([]source.Entry, 4096)
	for i := range entries {
		entries[i].Name = fmt.Sprint(strings.Repeat("n", 240), i)
	}
	for number := range uint64(40) { // of 1 MiB each
		c.Begin(number)(Listing{}, entries)
		c.Get(0)
	}
	tk.Equal(t, "within the bound", c.bytes <= maxBytes, true)
	tk.Equal(t, "the first, unused and last are kept", [3]bool{c.Get(0) != nil, c.Get(1) != nil, c.Get(39) != nil}, [3]bool{true, false, true})
	c.Clear()
	tk.Equal(t, "bytes of an empty cache", c.bytes, 0)
}
