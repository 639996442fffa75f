package nametree

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func listingOf(names map[string]bool) *Listing {
	var entries []source.Entry
	for name := range names {
		entries = append(entries, source.Entry{Name: name})
	}
	return NewListing(2, 1, entries)
}

func TestAListingResumesInAnyLaterOne(t *testing.T) {
	for seed := range uint64(50) {
		random, names, counts := rand.New(rand.NewPCG(seed, 0)), map[string]bool{}, map[string]int{}
		for i := range 100 {
			names[fmt.Sprint("keep", i)] = true
		}
		listing := listingOf(names)
		for page := listing.After(0, 1); len(page) > 0; page = listing.After(page[len(page)-1].Offset, 1+random.IntN(9)) {
			for _, e := range page {
				counts[e.Name]++
			}
			for range 10 {
				if name := fmt.Sprint("churn", random.IntN(50)); names[name] {
					delete(names, name)
					listing.Remove(name)
				} else {
					names[name] = true
					listing.Add(source.Entry{Name: name})
				}
			}
			tk.Equal(t, "a listing that has followed the changes", fmt.Sprint(listing.After(0, 999)), fmt.Sprint(listingOf(names).After(0, 999)))
			if random.IntN(2) == 0 {
				listing = listingOf(names)
			}
		}
		for _, name := range append(slices.Collect(maps.Keys(names)), ".", "..") {
			if count := counts[name]; count > 1 || count == 0 && !strings.HasPrefix(name, "churn") {
				t.Fatalf("seed %d: %s was listed %d times", seed, name, count)
			}
		}
	}
}

func TestANameThatTheSourceRepeatsIsListedOnce(t *testing.T) {
	tk.Equal(t, "entries with the dots", len(NewListing(2, 1, []source.Entry{{Name: "a"}, {Name: "b"}, {Name: "a"}}).After(0, 9)), 4)
}
