// Package packed squeezes values into a string, for things that are kept in memory by the million.
// Stored listings are made of them too, so the bytes of all but a time are part of the format.
package packed

import (
	"encoding/binary"
	"time"
)

// epoch lets a time keep its reading of the monotonic clock.
var epoch = time.Now()

// A Writer collects values. A Reader must take them in the same order.
type Writer []byte

// Uint adds numbers, each in as few bytes as it needs.
func (w *Writer) Uint(numbers ...uint64) {
	for _, n := range numbers {
		*w = binary.AppendUvarint(*w, n)
	}
}

// Int is Uint with a sign.
func (w *Writer) Int(numbers ...int64) {
	for _, n := range numbers {
		w.Uint(uint64(n<<1 ^ n>>63))
	}
}

// Text adds a string.
func (w *Writer) Text(s string) {
	w.Uint(uint64(len(s)))
	*w = append(*w, s...)
}

// Flags adds up to 64 of them.
func (w *Writer) Flags(flags ...bool) {
	var bits uint64
	for i, set := range flags {
		if set {
			bits |= 1 << i
		}
	}
	w.Uint(bits)
}

// Time adds a time that is zero, or within centuries of now.
func (w *Writer) Time(t time.Time) {
	if t.IsZero() {
		w.Int(0)
	} else {
		w.Int(int64(t.Sub(epoch) | 1))
	}
}

// A Reader is what is left of a Writer's bytes. Past their end, it gives zeros.
type Reader string

// Uint takes a number.
func (r *Reader) Uint() (n uint64) {
	for shift := 0; *r != ""; shift += 7 {
		b := (*r)[0]
		if *r, n = (*r)[1:], n|uint64(b&0x7f)<<shift; b < 0x80 {
			break
		}
	}
	return n
}

// Int takes a number with a sign.
func (r *Reader) Int() int64 {
	n := r.Uint()
	return int64(n>>1) ^ -int64(n&1)
}

// Text takes a string, which shares the Reader's memory.
func (r *Reader) Text() string {
	size := r.Uint()
	size = min(size, uint64(len(*r)))
	text := (*r)[:size]
	*r = (*r)[size:]
	return string(text)
}

// Flags takes those of one call to [Writer.Flags].
func (r *Reader) Flags(flags ...*bool) {
	bits := r.Uint()
	for i, flag := range flags {
		*flag = bits>>i&1 != 0
	}
}

// Time takes a time, to within a nanosecond.
func (r *Reader) Time() time.Time {
	if since := r.Int(); since != 0 {
		return epoch.Add(time.Duration(since))
	}
	return time.Time{}
}
