// Package coherence keeps three things in step for one file: the source's version
// of it, the data in the cache, and what the kernel holds.
//
// A [File] is one state machine; see [State]. It learns of the source by a [Look],
// decides whether that shows the same file, and takes the version over if so. It
// calls neither the kernel nor the name tree. What the kernel must do to catch up
// is a value, [Catchup], that its user carries out.
//
// A File has two locks. File.change is held across calls to the source, by whatever
// changes the state. It is never held while waiting for the kernel, a fetch or a
// path lock. File.mu guards what is read without that, and is taken last.
package coherence

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Files is what the files of one mount share.
type Files struct {
	contents *content.Files
	clock    atomic.Uint64
}

// NewFiles returns the Files whose data is in contents.
func NewFiles(contents *content.Files) *Files { return &Files{contents: contents} }

// Stamp returns a number that is higher than all before it.
func (fs *Files) Stamp() uint64 { return fs.clock.Add(1) }

// Asking starts an observation. Call it before asking the source.
func (fs *Files) Asking() source.Observation {
	return source.Observation{Stamp: fs.Stamp(), At: time.Now()}
}

// Stat asks for the attributes of o.
func (fs *Files) Stat(ctx context.Context, o source.Object, freshness source.Freshness) (seen source.Observation, err error) {
	seen = fs.Asking()
	seen.Attr, err = o.Stat(ctx, freshness)
	return seen, err
}

// A Host is what a File needs from its place in the mount.
type Host interface {
	// Paths returns the file's paths, the best first.
	Paths() []string
	// Connect opens the file at the source again, and passes that to [File.Connect].
	Connect(ctx context.Context) error
	// Changed says that the attributes are no longer old. It must not block.
	Changed(old, now source.Attr)
	// PagesSuspect says that the kernel's pages may not show what a change of ours did. It
	// must not block.
	PagesSuspect()
	// Retire takes all the names from a file that has frozen. It must not block.
	Retire()
}

// A File is one file, folder or other object of the source.
type File struct {
	files *Files
	host  Host

	change  sync.Mutex      // guards the next three; writing state, version and open takes both locks
	racy    bool            // it was opened before version had settled
	cached  string          // the path that its data was last cached under
	closing <-chan struct{} // closed once its last use has let go of the source

	mu      sync.Mutex
	state   State
	version content.Version
	open    *opened // nil unless it is in use
	stamp   uint64  // of the last observation, or of our last change
	seen    time.Time
	holds   []*source.Shared // descriptors on it, besides the one that fetches use; writers first
	kernel  kernelView
}

// opened is what a file has while it is in use. File.change guards it.
type opened struct {
	content       *content.File
	stored        bool // the filter lets its data be stored
	uses, readers int
	writers       []*Use
	edits         edits
}

// Init makes f the file that was seen.
func (f *File) Init(files *Files, host Host, seen source.Observation) {
	f.files, f.host, f.state = files, host, Closed
	f.version, f.stamp, f.seen = content.Seen(seen.Attr), seen.Stamp, seen.At
}

// State returns the current state.
func (f *File) State() State {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.state
}

// Version returns the version, and how long ago the source was asked for it.
func (f *File) Version() (version content.Version, age time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.version, time.Since(f.seen)
}

// Attr returns the attributes of the version.
func (f *File) Attr() source.Attr {
	version, _ := f.Version()
	return version.Attr
}

// InUse reports whether the file is open here, or held for a descriptor.
func (f *File) InUse() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.open != nil || len(f.holds) > 0
}

// Touched notes a change of ours, so that no answer from before it counts.
func (f *File) Touched() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.stamp, f.seen = f.files.Stamp(), time.Time{}
}

// Hold keeps o, which is on this file, until release is called, and then closes it.
func (f *File) Hold(o source.Object) (release func()) {
	shared := source.Share(o)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.holds = append(f.holds, shared)
	return func() { f.letGo(shared) }
}

func (f *File) letGo(shared *source.Shared) {
	f.mu.Lock()
	i := slices.Index(f.holds, shared)
	if f.holds = slices.Delete(f.holds, i, i+1); len(f.holds) == 0 {
		f.holds = nil
	}
	f.mu.Unlock()
	source.Release(shared)
}

// Held returns a descriptor that is on this file whatever has become of its
// names, to be closed, or nil. One that is open for writing comes first.
func (f *File) Held() *source.Shared {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.holds) > 0 && f.holds[0].File != nil {
		return f.holds[0].Hold()
	}
	if f.open != nil {
		if h := f.open.content.Handle(); h != nil {
			return h
		}
	}
	if len(f.holds) > 0 {
		return f.holds[0].Hold()
	}
	return nil
}

func (f *File) isHeldLocked() bool {
	if len(f.holds) > 0 || f.open == nil {
		return len(f.holds) > 0
	}
	connected, _ := f.open.content.Connected()
	return connected
}

// Nameless follows another client's taking of the file's last name.
func (f *File) Nameless() {
	f.change.Lock()
	defer f.change.Unlock()
	if f.open != nil && f.version.ByName() {
		f.freeze() // its descriptors would show the file that has the name now
	} else if f.open != nil {
		f.open.content.Hide()
	}
}

// Freeze makes the file Frozen.
func (f *File) Freeze() {
	f.change.Lock()
	defer f.change.Unlock()
	f.freeze()
}

func (f *File) freeze() {
	if f.state != Frozen {
		f.fire(evFreeze)
		f.host.Retire()
	}
	if f.cached = ""; f.open != nil {
		f.open.content.Hide()
	}
}

// Evict drops the file's data, unless that has changes of ours, and all trust in
// what the kernel holds. A file that the kernel reads by itself is frozen instead.
func (f *File) Evict() {
	f.change.Lock()
	defer f.change.Unlock()
	f.mu.Lock()
	f.seen = time.Time{}
	f.kernel.pages++
	held := f.isHeldLocked()
	f.mu.Unlock()
	switch {
	case f.state == Closed:
		f.cached = ""
	case f.state == Backed, f.state == Clean && !held: // its readers have nothing else
		f.freeze()
	case f.state == Clean:
		f.open.content.Adopt(f.version)
	}
}
