package coherence

import (
	"path"
	"sync"
)

// maxFolderMoves bounds the folders that are told apart. Past it, all count as moved.
const maxFolderMoves = 16_384

// folderMoves remembers the paths that we have renamed folders to or from.
//
// Data is cached by path, so what was cached under such a path is of other
// files than are there now. Stable inode numbers show that. On a source without
// them, two files of one size and mtime would pass for each other.
type folderMoves struct {
	mu     sync.Mutex
	count  uint64
	byPath map[string]uint64 // count at the last move
	all    uint64
}

func (m *folderMoves) note(paths ...string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.count++; m.byPath == nil {
		m.byPath = map[string]uint64{}
	} else if len(m.byPath) > maxFolderMoves {
		m.all = m.count
		clear(m.byPath)
	}
	for _, p := range paths {
		m.byPath[p] = m.count
	}
}

// last returns the number of the last move of a folder above the file at
// filePath, or 0.
func (m *folderMoves) last(filePath string) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	last := m.all
	for p := filePath; len(m.byPath) > 0 && p != "."; p = path.Dir(p) {
		last = max(last, m.byPath[p])
	}
	return last
}
