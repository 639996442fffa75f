package content

import (
	"context"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/peer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

func sourceAlone(h *source.Shared) readFunc { return h.File.ReadAt }

// peersFirst returns a read that goes to a peer, if the version says all there is to say of what h would
// give: it has settled, h is known to be on its file, and we have not changed that since.
func (u *upstream) peersFirst(h *source.Shared) readFunc {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.peers == nil || u.path == "" || u.edited || u.handle != h || !u.vouched || time.Now().Before(u.version.Settles) ||
		u.version.Coarse() && u.own.covers(u.path) {
		return sourceAlone(h)
	}
	file := peer.File{Path: u.path, Version: u.version.SharedVersion(), Linked: u.version.HasOtherNames()}
	return func(ctx context.Context, p []byte, off int64) (int, error) {
		return u.peers.Read(ctx, file, p, off, func(p []byte) (int, error) { return h.File.ReadAt(ctx, p, off) })
	}
}

func (u *upstream) setPath(path string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.path = path
}

func (u *upstream) setEdited(edited bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.edited = edited
}
