package content

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// Data is cached by path, and a folder's rename cannot wait until all under it has been moved. So the
// rename is only noted. A file's data follows at its next open, or when FollowMoves gets to it. Until
// then, what is under a key may be another file's, and no attribute need show that.

// A folderMove is one of our renames of a folder, as one of its two paths sees it.
type folderMove struct {
	number uint64
	from   string // where the folder that is now here was, or "" if there is none
	to     string // where the one that was here is now, or ""
}

// folderMoves are the renames whose data has not all followed yet.
type folderMoves struct {
	mu     sync.Mutex // guards the rest; held while a key under them is claimed
	count  uint64
	byPath map[string][]folderMove // oldest first
	// claimed has the count at which a key was last given to the file that had it for its path.
	claimed map[string]uint64
	// evicted is the count at the last eviction of a folder. No data from before it follows.
	evicted uint64
}

// FolderMoved notes that we have renamed a folder, or with exchange, that two paths have changed places.
func (fs *Files) FolderMoved(from, to string, exchange bool) {
	m := &fs.moves
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.count++; m.byPath == nil {
		m.byPath, m.claimed = map[string][]folderMove{}, map[string]uint64{}
	}
	left, arrived := folderMove{number: m.count, to: to}, folderMove{number: m.count, from: from}
	if exchange {
		left.from, arrived.to = to, from
	}
	m.byPath[from], m.byPath[to] = append(m.byPath[from], left), append(m.byPath[to], arrived)
}

// aboveLocked returns the newest or the oldest of the moves above key whose number is between two others, and what follows its path in key.
func (m *folderMoves) aboveLocked(key string, after, before uint64, newest bool) (found folderMove, rest string) {
	for at := path.Dir(key); len(m.byPath) > 0 && at != "." && at != "/"; at = path.Dir(at) {
		for _, move := range m.byPath[at] {
			if after < move.number && move.number < before && (found.number == 0 || move.number > found.number == newest) {
				found, rest = move, key[len(at):]
			}
		}
	}
	return found, rest
}

// locateLocked returns the key that has the data of the file at path, or "" if none has.
func (m *folderMoves) locateLocked(path string) string {
	for key, before := path, m.count+1; ; {
		move, rest := m.aboveLocked(key, m.claimed[key], before, true)
		if move.number == 0 {
			return key
		} else if key, before = move.from+rest, move.number; move.from == "" || move.number <= m.evicted || m.claimed[key] >= move.number {
			return ""
		}
	}
}

// destinationLocked returns the path of the file whose data is under key, or "" if that is gone.
func (m *folderMoves) destinationLocked(key string) string {
	for after := m.claimed[key]; ; {
		move, rest := m.aboveLocked(key, after, m.count+1, false)
		if move.number == 0 {
			return key
		} else if key, after = move.to+rest, move.number; move.to == "" {
			return ""
		}
	}
}

// claim calls use with the key that has the data of the file at path, or with "". From then on, that is path.
func (m *folderMoves) claim(path string, use func(key string)) {
	m.mu.Lock()
	key := m.locateLocked(path)
	if key == path {
		m.settleLocked(key)
		m.mu.Unlock()
		use(key)
		return
	}
	defer m.mu.Unlock()
	use(key)
	m.claimed[path] = m.count
}

// settleLocked claims a key whose folder has moved away and back. Otherwise, once only the first
// of those moves is forgotten, its data would be looked for where it never was.
func (m *folderMoves) settleLocked(key string) {
	if move, _ := m.aboveLocked(key, m.claimed[key], m.count+1, true); move.number != 0 && m.locateLocked(key) == key {
		m.claimed[key] = m.count
	}
}

func (m *folderMoves) locate(path string) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.locateLocked(path)
}

func (m *folderMoves) evict() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.evicted = m.count
}

// FollowMoves takes the data under the folders that have been renamed to its new keys, by calling
// follow for each file's path, which is to open it. It reports whether there are renames left.
func (fs *Files) FollowMoves(follow func(path string) error) (more bool) {
	m := &fs.moves
	m.mu.Lock()
	last := m.count
	m.mu.Unlock()
	isOld := func(key string) bool {
		move, _ := m.aboveLocked(key, m.claimed[key], last+1, true)
		return move.number != 0
	}
	keys, err := inner.Of(fs.client.Volume()).Keys(func(key string) bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		return !strings.HasPrefix(key, "\x00") && !store.IsFolderKey(key) && isOld(key)
	})
	if err != nil {
		return true
	}
	due := map[string]bool{}
	for _, key := range keys {
		due[key] = true
	}
	var move func(key string) error
	move = func(key string) error {
		if !due[key] {
			return nil
		}
		delete(due, key)
		m.mu.Lock()
		path := m.destinationLocked(key)
		if m.mu.Unlock(); path != "" && path != key {
			if err := cmp.Or(move(path), follow(path)); err != nil { // what is there goes first
				return err
			}
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.settleLocked(key); isOld(key) && m.destinationLocked(key) != key {
			inner.Of(fs.client).Retire(key)
		}
		return nil
	}
	for _, key := range keys {
		if move(key) != nil {
			return true
		}
	}
	return m.forget(last)
}

// forget forgets the moves up to last, and reports whether there are others.
func (m *folderMoves) forget(last uint64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	for at, moves := range m.byPath {
		m.byPath[at] = slices.DeleteFunc(moves, func(move folderMove) bool { return move.number <= last })
	}
	maps.DeleteFunc(m.byPath, func(_ string, moves []folderMove) bool { return len(moves) == 0 })
	maps.DeleteFunc(m.claimed, func(_ string, count uint64) bool { return count <= last })
	return len(m.byPath) > 0
}

// HasMoves reports whether any data has yet to follow its folder.
func (fs *Files) HasMoves() bool {
	fs.moves.mu.Lock()
	defer fs.moves.mu.Unlock()
	return len(fs.moves.byPath) > 0
}
