package content

import (
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// In whole seconds, a file that we have put in another's place can have that one's version. A peer would then
// give us the old bytes for our own change. So no coarse version is asked of peers by a path that we have changed.

// ownChanges is a Bloom filter of those paths, so it never fills up: after 100,000 it takes one path in
// 2,000 for another, which costs a fetch from the source. Memory that is never written takes no room.
type ownChanges [ownBits / 64]atomic.Uint64

const ownBits = 8 << 20

func ownBitsOf(path string) [2]uint64 {
	sum := xxhash.Sum64String(path)
	return [2]uint64{sum % ownBits, sum >> 32 % ownBits}
}

func (o *ownChanges) add(path string) {
	for _, bit := range ownBitsOf(path) {
		o[bit/64].Or(1 << (bit % 64))
	}
}

// covers reports whether path or a folder above it may have been added.
func (o *ownChanges) covers(path string) bool {
	has := func(bit uint64) bool { return o[bit/64].Load()&(1<<(bit%64)) != 0 }
	for ; path != ""; path = store.FolderOf(path) {
		if bits := ownBitsOf(path); has(bits[0]) && has(bits[1]) {
			return true
		}
	}
	return false
}

// Changing notes that we change the file at path, or put another file or folder there.
func (fs *Files) Changing(path string) {
	if fs.peers != nil {
		fs.own.add(path)
	}
}
