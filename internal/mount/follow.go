package mount

import (
	"context"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A handle in passthrough reads its blob without a word to us. For it to see
// that its file has changed, we have to find that out ourselves, and change the
// blob. That takes the blob out of the cache; new opens get another.

const (
	// minWatch is the shortest pause between two looks at an open file.
	minWatch = 50 * time.Millisecond
	// wholeCompare is the size up to which a file that has grown is compared
	// from its start, and not taken to be appended to.
	wholeCompare = 8 << 20
	// tailSample is how much of a file's end shows that it was appended to.
	tailSample = 4096
)

// watch looks at f within each attribute timeout while it is open. The caller holds f.mu.
func (fs *filesystem) watch(f *file) {
	open := f.open
	if open.watch != nil {
		return
	}
	open.watch = time.AfterFunc(max(fs.timeoutsOf(f).Attr/2, minWatch), func() {
		_ = fs.refresh(fs.running, f) // the next look may fare better
		f.mu.Lock()
		defer f.mu.Unlock()
		if open.watch = nil; f.open == open && fs.running.Err() == nil {
			fs.watch(f)
			fs.retryCatchUps(f)
		}
	})
}

func (fs *filesystem) retryCatchUps(f *file) {
	for _, fc := range fs.tree.facesOf(f) {
		if b := fc.backing; b != nil && b.failed {
			b.failed = false
			fs.work.Go(func() { fs.catchUp(fs.running, fc, b, true) })
		}
	}
}

// patch applies one of our own changes to a blob that is in passthrough.
func (fs *filesystem) patch(b *backing, data []byte, off, size int64) bool {
	if err := b.pin.Patch(data, off, size); err != nil {
		fs.passthrough.stuck.Do(func() { fs.log.Warn("a file that is open in passthrough cannot follow its changes", "cause", err) })
		return false
	}
	b.size = size
	return true
}

// catchUp brings the blob of a face in passthrough up to date. Unless thorough,
// it takes a large file that has grown to have been appended to.
func (fs *filesystem) catchUp(ctx context.Context, fc *face, b *backing, thorough bool) {
	b.catching.Lock()
	defer b.catching.Unlock()
	f := fc.file
	f.mu.Lock()
	current, version, pages, size := fc.backing == b && b.pages != f.pages, f.version, f.pages, b.size
	f.mu.Unlock()
	if !current {
		return
	}
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		b.failed = b.pages != pages && !fs.tree.isOrphan(f)
	}()
	file, err := fs.reopen(ctx, f)
	if err != nil {
		return
	}
	defer content.Share(file).Release()
	if attr, err := file.Stat(ctx); err != nil || attr.Stable && attr.ID != version.ID {
		return
	}
	var off int64
	if tail := max(size-tailSample, 0); !thorough && version.Size > size && size > wholeCompare {
		if same, ok := fs.catchUpPiece(ctx, fc, b, file, tail, size); !ok {
			return
		} else if same {
			off = size
		}
	}
	for ; off < version.Size; off += buffer.Max {
		if _, ok := fs.catchUpPiece(ctx, fc, b, file, off, min(off+buffer.Max, version.Size)); !ok {
			return
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if fc.backing == b && (b.size <= f.version.Size || fs.patch(b, nil, 0, f.version.Size)) {
		b.pages = pages
		fs.dropAttrs(fc)
	}
}

// catchUpPiece copies one range from the source to the blob, and reports
// whether they were the same. It holds the file's lock, so as not to undo a write.
func (fs *filesystem) catchUpPiece(ctx context.Context, fc *face, b *backing, file source.File, off, end int64) (same, ok bool) {
	theirs := buffer.Get(int(end - off))
	defer theirs.Release()
	fc.file.mu.Lock()
	defer fc.file.mu.Unlock()
	if fc.backing != b || readFull(ctx, file, theirs.Bytes, off) != nil {
		return false, false
	}
	same = end <= b.size && b.pin.Holds(theirs.Bytes, off)
	return same, same || fs.patch(b, theirs.Bytes, off, max(b.size, end))
}
