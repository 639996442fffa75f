package store

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

var errDamaged = errors.New("damaged header or record")

// The constants of the header are the kernel's.
const (
	headerSize   = 18
	typeData     = 1
	contentHoles = 4 // "the backing filesystem maps the content"
	contentDirty = 5
)

// A header is the blob's coherency xattr.
type header struct {
	size int64
	// From zeroPoint on, a granule that is not stored is known to be zeros.
	zeroPoint int64
	dirty     bool
	aux       string
}

func (h header) encode() []byte {
	b := make([]byte, 0, headerSize+len(h.aux))
	b = binary.BigEndian.AppendUint64(b, uint64(h.size))
	b = binary.BigEndian.AppendUint64(b, uint64(h.zeroPoint))
	content := byte(contentHoles)
	if h.dirty {
		content = contentDirty
	}
	return append(append(b, typeData, content), h.aux...)
}

func decodeHeader(b []byte) (header, error) {
	if len(b) < headerSize || len(b) > headerSize+layout.MaxAux || b[16] != typeData {
		return header{}, errDamaged
	}
	h := header{
		size:      int64(binary.BigEndian.Uint64(b)),
		zeroPoint: int64(binary.BigEndian.Uint64(b[8:])),
		dirty:     b[17] == contentDirty,
		aux:       string(b[headerSize:]),
	}
	if h.size < 0 || h.zeroPoint < 0 || h.zeroPoint > h.size || b[17] != contentHoles && !h.dirty {
		return header{}, errDamaged
	}
	return h, nil
}

// A seal vouches that a blob has not been touched since its record was made.
// The inode number tells a copy that kept the times from the original.
type seal struct {
	ino   uint64
	mtime int64
}

// The record xattr starts with where the record is, and the edition.
const (
	recordInline    = 1
	recordCompanion = 2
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
	if len(b) < stubSize || b[0] != recordInline && b[0] != recordCompanion {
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
	runFixed     = 8 + 4 + 1     // first granule, count, flags
	checksumSize = 8
	runUnchecked = 1
)

// maxRecord is the size of the largest record that an object can have.
func maxRecord(size int64) int64 {
	return recordFixed + layout.MaxKey + granulesIn(size)*(runFixed+8) + checksumSize
}

// draftRecord encodes all of a record but its seal and checksum, which are
// known only once the data is durable.
func draftRecord(key string, table *granules) []byte {
	b := make([]byte, 16, recordFixed+len(key)+runFixed+8*int(table.count[good]+table.count[unchecked])+checksumSize)
	b = append(b, granuleShift)
	b = append(binary.BigEndian.AppendUint16(b, uint16(len(key))), key...)
	var countAt int
	var count uint32
	next, last := int64(-1), absent
	for i, g := range table.all() {
		if i != next || g.status != last || count == math.MaxUint32 {
			b = binary.BigEndian.AppendUint64(b, uint64(i))
			countAt, count = len(b), 0
			b = append(b, 0, 0, 0, 0, 0)
			if g.status == unchecked {
				b[len(b)-1] = runUnchecked
			}
		}
		count++
		binary.BigEndian.PutUint32(b[countAt:], count)
		b = binary.BigEndian.AppendUint64(b, g.hash)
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

func decodeRecord(b []byte, h header, edition uint64) (record, error) {
	if len(b) < recordFixed+checksumSize {
		return record{}, errDamaged
	}
	b, sum := b[:len(b)-checksumSize], b[len(b)-checksumSize:]
	if binary.BigEndian.Uint64(sum) != checksum(b, h, edition) || b[16] != granuleShift {
		return record{}, errDamaged
	}
	r := record{seal: seal{binary.BigEndian.Uint64(b), int64(binary.BigEndian.Uint64(b[8:]))}}
	keyEnd := recordFixed + int(binary.BigEndian.Uint16(b[17:]))
	if keyEnd > len(b) {
		return record{}, errDamaged
	}
	r.key, b = string(b[recordFixed:keyEnd]), b[keyEnd:]
	for next := int64(0); len(b) > 0; {
		if len(b) < runFixed {
			return record{}, errDamaged
		}
		first, count, flags := int64(binary.BigEndian.Uint64(b)), int64(binary.BigEndian.Uint32(b[8:])), b[12]
		b = b[runFixed:]
		if first < next || count > granulesIn(h.size)-first || count > int64(len(b)/8) || flags > runUnchecked {
			return record{}, errDamaged
		}
		state := good
		if flags == runUnchecked {
			state = unchecked
		}
		for next = first; next < first+count; next, b = next+1, b[8:] {
			r.granules.set(next, granule{binary.BigEndian.Uint64(b), state})
		}
	}
	return r, nil
}
