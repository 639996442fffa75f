package coherence

import (
	"math"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// The kernel drops the attributes in a reply if another reply, a write or a notice has
// come between. And sendfile, splice, mmap and copy_file_range use the size that it has
// without asking. So we never take a reply to have been applied. We keep bounds on the
// size that the kernel may have, and only a measurement narrows them.

// A kernelView is what the kernel may hold of a file. File.mu guards it.
type kernelView struct {
	told        bool
	least, most int64 // bounds on the size

	changes, noticed uint32 // counts of changes to the attributes, and of those that it has had notice of
	pages, dropped   uint32 // the same for the content
	edits            uint32 // counts our own changes

	// The kernel sets some sizes with no check, and at a moment that we do not learn of.
	emptying uint32 // opens with O_TRUNC that may not have returned yet
	forcedAt int64  // Unix nanoseconds of the last reply with a size that it takes in any case
	forced   int64  // that size
}

func (f *File) withView(fn func(*kernelView)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fn(&f.kernel)
}

// changed follows a change at the source. A read may cut the kernel's size down to the new one.
func (v *kernelView) changed(size int64, content bool) {
	v.least = min(v.least, size)
	if v.changes++; content {
		v.pages++
	}
}

// extended follows a write that the kernel takes to have ended at end.
func (v *kernelView) extended(end int64) { v.least, v.most = max(v.least, end), max(v.most, end) }

// resized follows a truncation, which the kernel applies in any case.
func (v *kernelView) resized(size int64) { v.least, v.most = size, size }

// Tell returns the attributes for a reply, and how long ago the source was asked for them.
func (f *File) Tell() (attr source.Attr, age time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	v, size := &f.kernel, f.version.Size
	if !v.told {
		*v = kernelView{told: true, least: size}
	}
	v.least, v.most = min(v.least, size), max(v.most, size)
	return f.version.Attr, time.Since(f.seen)
}

// forceTime is how long after our reply the kernel may take to apply it.
const forceTime = time.Second

// Forced follows a Tell whose size the kernel takes even if a later reply has overtaken it.
func (f *File) Forced(size int64) {
	f.withView(func(v *kernelView) { v.forced, v.forcedAt = size, time.Now().UnixNano() })
}

// Emptying notes that an open with O_TRUNC is about to return. The kernel then sets its size
// to 0, whatever has been written meanwhile. Call Emptied once the open has surely returned.
func (f *File) Emptying() { f.withView(func(v *kernelView) { v.emptying++ }) }

// Emptied ends an Emptying.
func (f *File) Emptied() { f.withView(func(v *kernelView) { v.emptying, v.least = v.emptying-1, 0 }) }

// EndedAt notes that a read into the kernel's pages has come up short at end. The
// kernel may take that for the size.
func (f *File) EndedAt(end int64) { f.withView(func(v *kernelView) { v.least = min(v.least, end) }) }

// Unsure notes that the kernel may know nothing of a change that we made for it.
func (f *File) Unsure() {
	f.withView(func(v *kernelView) {
		v.changed(0, true)
		v.most = math.MaxInt64
	})
}

// A Catchup is what it takes for the kernel to show the current version.
type Catchup struct {
	// DropAttrs asks for a notice that drops the attributes, and any reply under way.
	DropAttrs bool
	// DropPages asks for all pages to be dropped.
	DropPages bool
	// Resize asks for the kernel to be given the attributes, after DropAttrs, and
	// for its size to be measured then.
	Resize bool
	Size   int64

	changes, pages, edits uint32
}

// Catchup returns what the kernel lacks.
func (f *File) Catchup() Catchup {
	f.mu.Lock()
	defer f.mu.Unlock()
	v, size := &f.kernel, f.version.Size
	return Catchup{
		DropAttrs: v.noticed != v.changes, DropPages: v.dropped != v.pages,
		Resize: v.least != size || v.most != size || v.emptying > 0 && size > 0,
		Size:   size, changes: v.changes, pages: v.pages, edits: v.edits,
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
	f.withView(func(v *kernelView) { v.noticed = later(v.noticed, c.changes) })
}

// PagesDropped notes that c.DropPages is done.
func (f *File) PagesDropped(c Catchup) {
	f.withView(func(v *kernelView) { v.dropped = later(v.dropped, c.pages) })
}

// Measured notes that c.Resize is done, and has shown the kernel to have size. It reports
// whether that is the size of c. If the file has not changed since, that settles it.
func (f *File) Measured(c Catchup, size int64) bool {
	f.withView(func(v *kernelView) {
		mayBeUndone := v.forced != size && time.Since(time.Unix(0, v.forcedAt)) < forceTime
		if size == c.Size && v.changes == c.changes && v.edits == c.edits && !mayBeUndone {
			v.resized(size)
		}
	})
	return size == c.Size
}
