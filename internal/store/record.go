package store

import (
	"encoding/binary"
	"errors"
	"iter"
	"math"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

var errDamaged = errors.New("damaged header or record")

// A seal vouches that a blob has not been touched since its record was made.
// The inode number tells a copy that kept the times from the original.
type seal struct {
	ino   uint64
	mtime int64
}

// The record xattr starts with where the record is, and the edition.
const (
	recordInline = 1
	// recordAlone is a companion that holds a record and no more. Only version 1 of the format writes it.
	recordAlone     = 2
	recordCompanion = 3
	stubSize        = 9
)

// A stub is the start of the record xattr.
type stub struct {
	where byte
	// edition is random, and changes whenever a recorded granule may come to
	// hold other bytes. It keeps an old companion from passing for the current.
	edition uint64
}

func (s stub) encode() []byte { return binary.BigEndian.AppendUint64([]byte{s.where}, s.edition) }

func decodeStub(b []byte) (s stub, rest []byte, err error) {
	if len(b) < stubSize || b[0] < recordInline || b[0] > recordCompanion {
		return stub{}, nil, errDamaged
	}
	return stub{b[0], binary.BigEndian.Uint64(b[1:])}, b[stubSize:], nil
}

// A record lists the granules that a blob holds.
type record struct {
	seal     seal
	key      string
	granules granules
}

const (
	recordFixed  = 8 + 8 + 1 + 2 // seal, granule shift, key length
	runFixed     = 8 + 4 + 1     // first granule, count, kind
	checksumSize = 8
)

// The kinds of run. The last two have no hashes, and occur only among a companion's changes.
const (
	runGood = iota
	runUnchecked
	runGone
	runDistrust // of all granules so far
)

// maxRecord is the size of the largest record that lists count granules.
func maxRecord(count int64) int64 {
	return recordFixed + layout.MaxKey + count*(runFixed+8) + checksumSize
}

// draftRecord encodes all of a record but its seal and checksum, which are
// known only once the data is durable.
func draftRecord(key string, table *granules) []byte {
	b := make([]byte, 16, recordFixed+len(key)+runFixed+8*int(table.stored())+checksumSize)
	b = append(b, granuleShift)
	b = append(binary.BigEndian.AppendUint16(b, uint16(len(key))), key...)
	return appendRuns(b, table.all())
}

// draftChanges encodes what a table has that its record lacks.
func draftChanges(table *granules) (b []byte) {
	if table.unsaved.distrusted {
		b = append(make([]byte, runFixed-1), runDistrust)
	}
	return appendRuns(b, table.changed())
}

func appendRuns(b []byte, list iter.Seq2[int64, granule]) []byte {
	kinds := [statuses]byte{good: runGood, unchecked: runUnchecked, absent: runGone}
	var countAt int
	var count uint32
	next, last := int64(-1), absent
	for i, g := range list {
		if i != next || g.status != last || count == math.MaxUint32 {
			b = binary.BigEndian.AppendUint64(b, uint64(i))
			countAt, count = len(b), 0
			b = append(b, 0, 0, 0, 0, kinds[g.status])
		}
		count++
		if binary.BigEndian.PutUint32(b[countAt:], count); g.status != absent {
			b = binary.BigEndian.AppendUint64(b, g.hash)
		}
		next, last = i+1, g.status
	}
	return b
}

func finishRecord(draft []byte, s seal, h header, edition uint64) []byte {
	binary.BigEndian.PutUint64(draft, s.ino)
	binary.BigEndian.PutUint64(draft[8:], uint64(s.mtime))
	return binary.BigEndian.AppendUint64(draft, checksum(draft, h, edition))
}

// checksum ties a record to its header and edition: the three are written
// apart, and a crash can fall between them.
func checksum(body []byte, h header, edition uint64) uint64 {
	d := xxhash.New()
	_, _ = d.Write(binary.BigEndian.AppendUint64(h.encode(), edition)) // a Digest never fails
	_, _ = d.Write(body)
	return d.Sum64()
}

// checked returns b without the checksum at its end, if that is right.
func checked(b []byte, h header, edition uint64) ([]byte, error) {
	end := len(b) - checksumSize
	if end < 0 || binary.BigEndian.Uint64(b[end:]) != checksum(b[:end], h, edition) {
		return nil, errDamaged
	}
	return b[:end], nil
}

func decodeRecord(b []byte, h header, edition uint64) (record, error) {
	b, err := checked(b, h, edition)
	if err != nil {
		return record{}, err
	}
	return parseRecord(b, nil, h)
}

// parseRecord takes a record without its checksum, and the changes that have followed it.
func parseRecord(b, changes []byte, h header) (record, error) {
	if len(b) < recordFixed || b[16] != granuleShift {
		return record{}, errDamaged
	}
	keyEnd := recordFixed + int(binary.BigEndian.Uint16(b[17:]))
	if keyEnd > len(b) {
		return record{}, errDamaged
	}
	r := record{seal: seal{binary.BigEndian.Uint64(b), int64(binary.BigEndian.Uint64(b[8:]))}, key: string(b[recordFixed:keyEnd])}
	if !r.granules.apply(b[keyEnd:]) || !r.granules.apply(changes) {
		return record{}, errDamaged
	}
	for range r.granules.between(granulesIn(h.size), math.MaxInt64) {
		return record{}, errDamaged
	}
	return r, nil
}

// apply enters runs, and reports whether they are well formed.
func (t *granules) apply(b []byte) bool {
	for len(b) >= runFixed {
		first, count, kind := int64(binary.BigEndian.Uint64(b)), int64(binary.BigEndian.Uint32(b[8:])), b[12]
		switch b = b[runFixed:]; {
		case first < 0 || first > granulesIn(math.MaxInt64):
			return false
		case kind == runDistrust:
			t.distrust()
		case kind == runGone:
			for i := range t.between(first, first+count) {
				t.put(i, granule{})
			}
		case kind > runUnchecked || count > int64(len(b)/8):
			return false
		default:
			for i, state := first, [...]status{runGood: good, runUnchecked: unchecked}[kind]; i < first+count; i, b = i+1, b[8:] {
				t.put(i, granule{binary.BigEndian.Uint64(b), state})
			}
		}
	}
	return len(b) == 0
}
