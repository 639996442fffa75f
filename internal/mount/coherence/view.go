package coherence

import (
	"math"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// The kernel drops the attributes in a reply if another reply, a write or a notice
// has come between. And sendfile, splice, mmap and copy_file_range use the size
// that it has without asking. So we never take a reply to have been applied. We
// keep bounds on the size that the kernel may have, and an open does not end until
// those are harmless:
//
//   - A size that may be too small is raised by storing the file's last byte in the
//     kernel's pages. That takes effect at once, whatever else is under way.
//   - No notice can lower a size. While it may be too large, a new handle bypasses the
//     pages, and so ends where our answers to its reads end.

// quiet is how long no other reply must have been under way for the kernel to be
// sure to apply one. If that should ever be wrong, a short read still lowers the size.
const quiet = time.Second

// A view is what the kernel may hold of a file. File.mu guards it.
type view struct {
	told        bool
	least, most int64     // bounds on the size
	disturbed   time.Time // when it was last told most, or made to drop replies
	lower       int64     // what most falls to at lowerAt
	lowerAt     time.Time // zero if it is not about to

	changes, noticed uint32 // counts of changes to the attributes, and of those that it has had notice of
	pages, dropped   uint32 // the same for the content
	edits            uint32 // counts our own changes
}

func (f *File) withView(fn func(*view)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fn(&f.kernel)
}

// advance lets a fall of most take effect that is due. With cancel, it ends one that is not.
func (v *view) advance(cancel bool) {
	due := !v.lowerAt.IsZero() && !time.Now().Before(v.lowerAt)
	if due {
		v.most = v.lower
	}
	if due || cancel {
		v.lowerAt = time.Time{}
	}
}

// tell follows a reply with size. One to a look-up is applied before its caller can open the file.
func (v *view) tell(size int64, lookup bool) {
	if !v.told {
		*v = view{told: true, least: size}
	}
	v.advance(size != v.lower)
	switch v.least = min(v.least, size); {
	case size >= v.most:
		v.most, v.disturbed, v.lowerAt = size, time.Now(), time.Time{}
	case time.Since(v.disturbed) <= quiet:
	case lookup:
		v.most, v.disturbed, v.lowerAt = size, time.Now(), time.Time{}
	case v.lowerAt.IsZero():
		v.lower, v.lowerAt = size, time.Now().Add(quiet)
	}
}

// changed follows a change at the source. A read may cut the kernel's size down to the new one.
func (v *view) changed(size int64, content bool) {
	v.least = min(v.least, size)
	if v.changes++; content {
		v.pages++
	}
}

// extended follows a write that the kernel takes to have ended at end.
func (v *view) extended(end int64) {
	v.advance(true)
	if v.least = max(v.least, end); end >= v.most {
		v.most, v.disturbed = end, time.Now()
	}
}

// resized follows a truncation, which the kernel applies in any case.
func (v *view) resized(size int64) {
	v.least, v.most, v.disturbed, v.lowerAt = size, size, time.Now(), time.Time{}
}

// Tell returns the attributes for a reply, and how long ago the source was asked for
// them. lookup says that the reply is to a look-up.
func (f *File) Tell(lookup bool) (attr source.Attr, age time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.kernel.tell(f.version.Size, lookup)
	return f.version.Attr, time.Since(f.seen)
}

// EndedAt notes that a read into the kernel's pages has come up short at end. The
// kernel may take that for the size.
func (f *File) EndedAt(end int64) { f.withView(func(v *view) { v.least = min(v.least, end) }) }

// Unsure notes that the kernel may know nothing of a change that we made for it.
func (f *File) Unsure() {
	f.withView(func(v *view) {
		v.changed(0, true)
		v.most, v.disturbed, v.lowerAt = math.MaxInt64, time.Now(), time.Time{}
	})
}

// A Catchup is what it takes for the kernel to show the current version.
type Catchup struct {
	// DropAttrs asks for a notice that drops the attributes, and any reply under way.
	DropAttrs bool
	// DropPages asks for all pages to be dropped.
	DropPages bool
	// Grow asks for the last of Size bytes to be stored, after the two above.
	Grow bool
	// Oversize says that the kernel's size may be too large.
	Oversize bool
	Size     int64

	changes, pages, edits uint32
}

// Catchup returns what the kernel lacks.
func (f *File) Catchup() Catchup {
	f.mu.Lock()
	defer f.mu.Unlock()
	v, size := &f.kernel, f.version.Size
	v.advance(false)
	return Catchup{
		DropAttrs: v.noticed != v.changes, DropPages: v.dropped != v.pages, Grow: v.least < size, Oversize: v.most > size,
		Size: size, changes: v.changes, pages: v.pages, edits: v.edits,
	}
}

func later(a, b uint32) uint32 {
	if int32(b-a) > 0 {
		return b
	}
	return a
}

// AttrsDropped notes that c.DropAttrs is done.
func (f *File) AttrsDropped(c Catchup) {
	f.withView(func(v *view) {
		v.advance(true)
		v.noticed, v.disturbed = later(v.noticed, c.changes), time.Now()
	})
}

// PagesDropped notes that c.DropPages is done.
func (f *File) PagesDropped(c Catchup) {
	f.withView(func(v *view) { v.dropped = later(v.dropped, c.pages) })
}

// Grown notes that c.Grow is done. It reports false if the file has changed
// meanwhile, so that the byte may be wrong and the kernel must catch up again.
func (f *File) Grown(c Catchup) (right bool) {
	f.withView(func(v *view) {
		v.advance(true)
		v.most, v.disturbed = max(v.most, c.Size), time.Now()
		if right = v.changes == c.changes && v.edits == c.edits; right {
			v.least = c.Size
		} else {
			v.changes++
			v.pages++
		}
	})
	return right
}
