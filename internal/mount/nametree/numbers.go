package nametree

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Where a server has no inode numbers, a file's number is a hash of its
// name and its folder's number, and so the same at each mount. A file keeps its
// number when it is renamed, and a new file must not share one with an old that is
// still open. Those numbers are exceptions, which the mount saves.

const (
	// numberBits is what a float64 holds, as JavaScript keeps them.
	numberBits = 53
	// maxExceptions bounds their memory to about 10 MiB.
	maxExceptions = 200_000
	exceptionSize = 16
	// MaxSavedNumbers is the most that [Tree.SaveNumbers] returns, in bytes.
	MaxSavedNumbers = maxExceptions*exceptionSize + 8
)

func hashNumber(seed uint64, text string) uint64 {
	var digest xxhash.Digest
	digest.ResetWithSeed(seed)
	_, _ = digest.WriteString(text) // never fails
	return digest.Sum64()>>(64-numberBits) | 1<<(numberBits-1)
}

func numberOfName[T any](l Link[T]) uint64 { return hashNumber(l.Dir.number, l.Name) }

// defaultNumber is the number of a file that is no exception.
func defaultNumber[T any](l Link[T], attr source.Attr) uint64 {
	switch {
	case hasServersNumber(attr): // git reads each file whose number is not the one in its index
		return attr.Ino
	case attr.HasOtherNames():
		return hashNumber(attr.Ino, "/")
	}
	return numberOfName(l)
}

func hasServersNumber(attr source.Attr) bool {
	return attr.Numbering == source.Unproven && attr.Ino > RootID
}

type numbers struct {
	exceptions map[uint64]uint64 // from the default
	reserved   map[uint64]int32  // how many exceptions lead to each number
	live       map[uint64]struct{}
	changes    uint64
}

func newNumbers() numbers {
	return numbers{exceptions: map[uint64]uint64{}, reserved: map[uint64]int32{}, live: map[uint64]struct{}{}}
}

// choose returns the number for a file that has no node, by its default.
func (ns *numbers) choose(usual uint64) uint64 {
	isLive := func(number uint64) bool { _, live := ns.live[number]; return live }
	if number, ok := ns.exceptions[usual]; ok && !isLive(number) {
		return number
	}
	number := usual
	for isLive(number) || ns.reserved[number] > 0 {
		number = hashNumber(number, "")
	}
	return number
}

// begin is choose for a new node, which has the number until end.
func (ns *numbers) begin(usual uint64) uint64 {
	number := ns.choose(usual)
	ns.live[number] = struct{}{}
	return number
}

func (ns *numbers) end(number uint64) { delete(ns.live, number) }

// keep sees to it that the file whose default is usual gets number again.
func (ns *numbers) keep(usual, number uint64) {
	if ns.exceptions[usual] == number {
		return
	}
	if ns.drop(usual); usual == number {
		return
	}
	if len(ns.exceptions) >= maxExceptions {
		for other := range ns.exceptions {
			ns.drop(other)
			break
		}
	}
	ns.exceptions[usual] = number
	ns.reserved[number]++
	ns.changes++
}

func (ns *numbers) drop(usual uint64) {
	if number, ok := ns.exceptions[usual]; ok {
		delete(ns.exceptions, usual)
		if ns.reserved[number]--; ns.reserved[number] == 0 {
			delete(ns.reserved, number)
		}
		ns.changes++
	}
}

// Renumber gives entries the numbers that their files show, for a folder whose
// source has none that last.
func (t *Tree[T]) Renumber(dir *Node[T], entries []Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range entries {
		e := &entries[i]
		switch n, sleeper := dir.children[e.Name], t.sleeperAtLocked(Link[T]{dir, e.Name}); {
		case e.Offset <= dotsOffset:
		case n != nil:
			e.Ino = n.number
		case sleeper != 0:
			e.Ino = t.sleeperLocked(sleeper).number
		default:
			e.Ino = t.numbers.choose(defaultNumber(Link[T]{dir, e.Name}, source.Attr{ID: source.ID{Ino: e.Ino}, Numbering: e.Numbering}))
		}
	}
}

// SaveNumbers returns the exceptions in the form that docs/format.md gives, and a
// count of their changes. If that is still since, it returns them only with always.
func (t *Tree[T]) SaveNumbers(since uint64, always bool) (saved []byte, changes uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.numbers.changes == since && !always || len(t.numbers.exceptions) == 0 {
		return nil, t.numbers.changes
	}
	for usual, number := range t.numbers.exceptions {
		saved = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(saved, usual), number)
	}
	return binary.BigEndian.AppendUint64(saved, xxhash.Sum64(saved)), t.numbers.changes
}

// LoadNumbers takes what SaveNumbers has returned, before the tree is used. It
// ignores what is damaged.
func (t *Tree[T]) LoadNumbers(saved []byte) {
	end := len(saved) - 8
	if end < 0 || end%exceptionSize != 0 || binary.BigEndian.Uint64(saved[end:]) != xxhash.Sum64(saved[:end]) {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for at := 0; at < end; at += exceptionSize {
		t.numbers.keep(binary.BigEndian.Uint64(saved[at:]), binary.BigEndian.Uint64(saved[at+8:]))
	}
	t.numbers.changes = 0
}
