package coherence

import (
	"context"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// Shares reports whether version, as source.Attr.SharedVersion names it, is the file's, and may go to a peer.
func (f *File) Shares(version string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.version.IsRegular() && f.state != Frozen && !f.state.dirty() && time.Until(f.version.Settles) <= source.FineTick &&
		f.version.SharedVersion() == version
}

// IsChanging reports whether the file has changes of ours that are not committed.
func (f *File) IsChanging() bool { return f.State().dirty() }

// Share returns a hold on the cached data, to be ended, if the file Shares that version and has the range.
// That is no use of the file, so it has no say in what becomes of its name.
func (f *File) Share(ctx context.Context, version string, off, size int64) (store.Access, bool) {
	f.change.Lock()
	defer f.change.Unlock()
	if !f.Shares(version) || f.open == nil && !f.files.contents.Holds(f.key(), f.version.Attr) || f.openContent() != nil {
		return store.Access{}, false
	}
	defer f.closeIfUnused()
	access, err := f.open.content.Access(ctx)
	if err != nil || !access.Has(off, size) {
		access.FirstPass()
		access.End()
		return store.Access{}, false
	}
	return access, true
}
