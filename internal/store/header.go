package store

import (
	"encoding/binary"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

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
