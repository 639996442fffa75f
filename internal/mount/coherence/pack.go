package coherence

import (
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/packed"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// Pack adds all that is known of the file to w, if it is closed and nothing is under way. f is then
// Frozen, for the sake of anyone who still has it. path is the file's only one. Pack does not block.
func (f *File) Pack(w *packed.Writer, path string) bool {
	if !f.change.TryLock() {
		return false
	}
	defer f.change.Unlock()
	if !f.mu.TryLock() {
		return false
	}
	defer f.mu.Unlock()
	v := f.kernel
	if f.state != Closed || len(f.holds) > 0 || f.closing != nil && !tasks.Closed(f.closing) || !v.told || v.emptying > 0 ||
		time.Since(time.Unix(0, v.forcedAt)) < forceTime {
		return false
	}
	f.version.Pack(w)
	w.Time(f.version.Settles)
	w.Time(f.seen)
	w.Uint(f.stamp)
	w.Int(v.least-f.version.Size, v.most-f.version.Size)
	if w.Flags(f.racy, v.changes != v.noticed, v.pages != v.dropped, f.cached == path); f.cached != path {
		w.Text(f.cached)
	}
	f.state, _ = lifecycle.Next(f.state, evFreeze)
	return true
}

// Unpack is Init for a file that has been packed.
func (f *File) Unpack(files *Files, host Host, r *packed.Reader, path string) {
	f.files, f.host, f.state = files, host, Closed
	f.version.Attr, f.version.Settles, f.seen, f.stamp = source.UnpackAttr(r), r.Time(), r.Time(), r.Uint()
	f.kernel = kernelView{told: true, least: f.version.Size + r.Int(), most: f.version.Size + r.Int()}
	var attrsDue, pagesDue, cachedHere bool
	if r.Flags(&f.racy, &attrsDue, &pagesDue, &cachedHere); cachedHere {
		f.cached = path
	} else {
		f.cached = r.Text()
	}
	if attrsDue {
		f.kernel.changes++
	}
	if pagesDue {
		f.kernel.pages++
	}
}
