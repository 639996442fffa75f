package content

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
)

// minPiece is the least that is read between two holes. A request costs more than that many zeros.
const minPiece = 128 << 10

// A holeMap is what the source has last said of a file's holes. It spares most fetches the question.
type holeMap struct {
	// changes counts all that may have moved a hole. Our own writes need not show in the version.
	changes atomic.Uint64

	mu         sync.Mutex // guards the rest; held across calls to the source
	of         uint64     // the count of changes
	start, end int64
	hole       bool
}

// read is readAt up to the next edge of a hole in file, for a FetchFunc.
func (l *holeMap) read(ctx context.Context, file source.File, readAt readFunc, version source.Attr, p []byte, off int64) (int, error) {
	sparse, ok := file.(source.SparseFile)
	if !ok || !version.MayHaveHoles() {
		return readAt(ctx, p, off)
	}
	end, hole := l.at(sparse, version, off)
	if hole {
		return int(min(end-off, int64(len(p)))), netfsread.ErrHole
	}
	return readAt(ctx, p[:min(max(end-off, minPiece), int64(len(p)))], off)
}

// at returns whether off is in a hole, and where that hole or that data ends. If in doubt, it is data.
func (l *holeMap) at(file source.SparseFile, version source.Attr, off int64) (end int64, hole bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	changes := l.changes.Load()
	if l.of == changes && l.start <= off && off < l.end {
		return l.end, l.hole
	}
	end, err := file.Next(off, unix.SEEK_HOLE)
	if hole = err == nil && end == off; hole {
		if end, err = file.Next(off, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
			end, err = version.Size, nil
		}
	}
	if err != nil || end <= off {
		return version.Size, false
	}
	l.of, l.start, l.end, l.hole = changes, off, end, hole
	return end, hole
}

// Next is lseek(2) with SEEK_DATA or SEEK_HOLE. Unless the source can say where the holes
// of this very version are, there is none but the one at the end.
func (f *File) Next(ctx context.Context, off int64, whence int) (int64, error) {
	u := &f.upstream
	u.mu.Lock()
	version := u.version.Attr
	u.mu.Unlock()
	size := f.Size()
	if off < 0 || off >= size {
		return 0, unix.ENXIO
	}
	if version.MayHaveHoles() && version.Size == size {
		if next, known := u.next(ctx, version, off, whence); known && whence == unix.SEEK_DATA && next >= size {
			return 0, unix.ENXIO
		} else if known {
			return min(next, size), nil
		}
	}
	if whence == unix.SEEK_DATA {
		return off, nil
	}
	return size, nil
}

func (u *upstream) next(ctx context.Context, version source.Attr, off int64, whence int) (next int64, known bool) {
	h, err := u.acquire(ctx)
	if err != nil {
		return 0, false
	}
	defer source.Release(h)
	sparse, ok := h.File.(source.SparseFile)
	if !ok {
		return 0, false
	}
	if next, err = sparse.Next(off, whence); errors.Is(err, unix.ENXIO) {
		next = version.Size
	} else if err != nil {
		return 0, false
	}
	now, err := h.Stat(ctx, source.Fresh)
	return next, err == nil && now.SameVersion(version)
}
