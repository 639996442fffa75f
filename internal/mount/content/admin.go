package content

import (
	"fmt"
	"slices"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// shelf returns the volume's shelf, for an operator's command. That may wait
// for the disk: no reader waits behind it.
func (t *Table) shelf() (*store.VolumeDir, error) {
	s := inner.Of(t.volume)
	if r := s.Root(); r != nil {
		return s.Dir(r)
	}
	return nil, cachedir.ErrOutOfService
}

// Held returns how much of the file at path is cached, and whether it is pinned.
func (t *Table) Held(path string, attr source.Attr) (bytes int64, pinned bool, _ error) {
	shelf, err := t.shelf()
	if err != nil {
		return 0, false, err
	}
	_, pinned = shelf.PinnedBy(Key(path))
	bytes, err = shelf.Cached(Key(path), string(attr.Aux()), attr.Size)
	return bytes, pinned, err
}

// RetireIdle is Retire, unless the file at path is open.
func (t *Table) RetireIdle(path string) {
	e := t.lock(Key(path))
	open := e.owned
	if e.mu.Unlock(); !open {
		t.Retire(path)
	}
}

// RetireUnder is RetireIdle for all that is at or under path.
func (t *Table) RetireUnder(path string) error {
	shelf, err := t.shelf()
	if err != nil {
		return err
	}
	if err := shelf.Commit(); err != nil {
		return err
	}
	return shelf.EachKey(func(key string) error {
		if store.Under(key, path) && key[0] != 0 {
			t.RetireIdle(key)
		}
		return nil
	})
}

// SetPinned exempts all that is at or under paths from culling, or ends that.
func (t *Table) SetPinned(paths []string, pinned bool) error {
	shelf, err := t.shelf()
	if err != nil {
		return err
	}
	for _, path := range paths {
		if pin, ok := shelf.PinnedBy(path); ok && !pinned && !slices.ContainsFunc(paths, func(p string) bool { return store.Under(pin, p) }) {
			return fmt.Errorf("%q is pinned with the folder %q; unpin that", path, "/"+pin)
		}
	}
	return shelf.SetPinned(paths, pinned)
}
