package content

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// The model has the files by their paths, and the cached data by its keys, each as the number of its file.
func TestNoFileIsGivenAnothersDataAfterFoldersMove(t *testing.T) {
	folders := []string{"a", "b", "c", "a/a", "a/b", "b/a"}
	followed := 0
	for seed := range uint64(300) {
		r, fs := rand.New(rand.NewPCG(seed, 0)), new(Files)
		files, cached := map[string]int{}, map[string]int{}
		for step := 1; step < 60; step++ {
			from, to := folders[r.IntN(len(folders))], folders[r.IntN(len(folders))]
			if path := from + "/f"; r.IntN(3) > 0 {
				if files[path] == 0 {
					files[path] = step
				}
				fs.moves.claim(path, func(key string) {
					if data := cached[key]; data != 0 && data != files[path] {
						t.Fatalf("seed %d: %s gets the data of another file, from %s", seed, path, key)
					} else if data != 0 && key != path {
						followed++
					}
					delete(cached, key)
					cached[path] = files[path]
				})
			} else if !strings.HasPrefix(from+"/", to+"/") && !strings.HasPrefix(to+"/", from+"/") {
				exchange := r.IntN(2) == 0
				files = moved(files, from, to, exchange)
				fs.FolderMoved(from, to, exchange)
			}
			for _, key := range slices.Sorted(maps.Keys(cached)) {
				if path := fs.moves.destinationLocked(key); path != "" && files[path] != cached[key] {
					t.Fatalf("seed %d: the data under %s is bound for %s, which is another file", seed, key, path)
				}
			}
		}
	}
	if followed < 300 {
		t.Fatalf("data has followed its folder only %d times", followed)
	}
}

func TestDataStaysFoundWhenHalfOfARoundTripIsForgotten(t *testing.T) {
	fs := new(Files)
	fs.FolderMoved("a", "b", false)
	fs.FolderMoved("b", "a", false)
	fs.moves.claim("a/f", func(string) {})
	fs.moves.forget(1)
	if key := fs.moves.locate("a/f"); key != "a/f" {
		t.Fatalf("its data is looked for under %q", key)
	}
}

func moved(files map[string]int, from, to string, exchange bool) map[string]int {
	after := map[string]int{}
	for path, file := range files {
		if rest, ok := strings.CutPrefix(path, from+"/"); ok {
			after[to+"/"+rest] = file
		} else if rest, ok := strings.CutPrefix(path, to+"/"); !ok {
			after[path] = file
		} else if exchange {
			after[from+"/"+rest] = file
		}
	}
	return after
}
