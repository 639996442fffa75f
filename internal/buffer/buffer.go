// Package buffer pools I/O buffers by size.
package buffer

import (
	"math/bits"
	"sync"
)

const (
	minShift  = 12
	maxShift  = 23
	maxPooled = 1 << maxShift
	// Max is the size of the pieces that long work is done in.
	Max = 1 << 20
)

var pools [maxShift - minShift + 1]sync.Pool

// A Buffer holds bytes with unspecified content.
type Buffer struct{ Bytes []byte }

func class(size int) int { return max(bits.Len(uint(max(size, 1)-1)), minShift) - minShift }

// Cost returns the memory that a buffer of size bytes occupies.
func Cost(size int) int {
	if size > maxPooled {
		return size
	}
	return 1 << (class(size) + minShift)
}

// Get returns a buffer of size bytes.
func Get(size int) *Buffer {
	if size <= maxPooled {
		if b, ok := pools[class(size)].Get().(*Buffer); ok {
			b.Bytes = b.Bytes[:size]
			return b
		}
	}
	return &Buffer{make([]byte, size, Cost(size))}
}

// Release gives the buffer back. Nothing may use it afterwards.
func (b *Buffer) Release() {
	if size := cap(b.Bytes); size <= maxPooled {
		pools[class(size)].Put(b)
	}
}
