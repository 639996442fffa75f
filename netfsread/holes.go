package netfsread

import (
	"context"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// A HolePolicy says what [Reader.ReadCached] does with a range that is not cached.
type HolePolicy int

// The hole policies.
const (
	// HoleFail stops at the first hole with [ErrNoData].
	HoleFail HolePolicy = iota
	// HoleClear fills holes with zeros, without reading the disk for them.
	HoleClear
	// HoleIgnore reads the blob as it is, without asking what it holds. It is for
	// ranges known to be cached: a hole reads as zeros or as discarded bytes.
	HoleIgnore
)

// ErrNoData means that a range is not in the cache.
var ErrNoData error = unix.ENODATA

// ReadCached reads as [io.ReaderAt] does, but never asks the server. A range
// that the cache fails to deliver counts as a hole; under [HoleIgnore] it gives
// [ErrNoData].
func (r *Reader) ReadCached(p []byte, off int64, holes HolePolicy) (int, error) {
	if holes < HoleFail || holes > HoleIgnore {
		return 0, fmt.Errorf("netfsread: no hole policy %d: %w", holes, cookie.ErrInvalid)
	}
	access, err := r.begin(context.Background(), off)
	if err != nil {
		return 0, err
	}
	defer access.End()
	size, atEnd := clip(access, len(p), off)
	if holes == HoleIgnore {
		if access.ReadRaw(p[:size], off) != nil {
			return 0, ErrNoData
		}
		return size, atEnd
	}
	for done := 0; done < size; {
		start := off + int64(done)
		// One granule at a time, so that a bad one makes a hole of no other.
		source, end := access.Plan(start, start+min(int64(size-done), store.Granule-start%store.Granule))
		part := p[done : end-off]
		switch {
		case source == store.Cached && access.Read(part, start) == nil:
			r.stats.HitBytes.Add(int64(len(part)))
		case source == store.Zeros || holes == HoleClear:
			clear(part)
		default:
			return done, ErrNoData
		}
		done += len(part)
	}
	return size, atEnd
}
