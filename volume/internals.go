package volume

import (
	"fmt"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

// internals has the methods that only this module may call; see package inner.
type internals struct{ *Volume }

type internalsRef = inner.Ref[internals]

// Root returns the cache's root if that is in service, or nil.
func (v internals) Root() *cachedir.Root { return v.root() }

// Ended reports whether Relinquish has been called.
func (v internals) Ended() bool { return v.State().ended() }

// Counters returns the cache's counts.
func (v internals) Counters() *cachedir.Stats { return inner.Of(v.cache).Counters() }

// Dir returns the volume's folder in r. It waits a little for one that is being opened.
func (v internals) Dir(r *cachedir.Root) (*store.VolumeDir, error) { return v.dirForReader(r) }

// EvictIf is EvictUnder for the keys that match.
func (v internals) EvictIf(match func(key string) bool) error {
	return v.withDir(func(dir *store.VolumeDir) error { return dir.Evict(match) })
}

// Keys returns the keys of the blobs that match, in no order and perhaps twice.
func (v internals) Keys(match func(key string) bool) (keys []string, err error) {
	err = v.withDir(func(dir *store.VolumeDir) error {
		return dir.EachKey(func(key string) error {
			if match(key) {
				keys = append(keys, key)
			}
			return nil
		})
	})
	return keys, err
}

// ReadList returns a file that the volume keeps beside its blobs, or nil if the cache cannot say.
// It does not wait for the folder to open.
func (v internals) ReadList(name string, limit int64) []byte {
	var list []byte
	dir := v.openDir()
	if dir == nil || dir.Root().GuardRead(func() (err error) {
		list, err = dir.ReadList(name, limit)
		return err
	}, nil) != nil {
		return nil
	}
	return list
}

// WriteList replaces such a file.
func (v internals) WriteList(name string, list []byte) error {
	return v.withDir(func(dir *store.VolumeDir) error {
		return dir.Root().Guard(cachedir.SlowLimit, func() error { return dir.WriteList(name, list) }, nil)
	})
}

// ReadWhole, WriteWhole and TouchWhole are those of store.VolumeDir, within the bounds on a slow disk.
func (v internals) ReadWhole(key, aux string) ([]byte, error) {
	return guarded(v, func(dir *store.VolumeDir) ([]byte, error) { return dir.ReadWhole(key, aux) })
}

func (v internals) TouchWhole(key string) (bool, error) {
	return guarded(v, func(dir *store.VolumeDir) (bool, error) { return dir.TouchWhole(key) })
}

func (v internals) WriteWhole(key, aux string, content []byte) (committed func() bool, _ error) {
	var result func() bool // the work may outlast us
	err := v.withDir(func(dir *store.VolumeDir) error {
		return dir.Root().Guard(cachedir.StoreLimit, func() (err error) {
			result, err = dir.WriteWhole(key, aux, content)
			return err
		}, nil)
	})
	if err != nil {
		return nil, err
	}
	return result, nil
}

// Holds reports whether any of a version is cached, within the bounds on a slow disk.
func (v internals) Holds(key string, aux []byte, size int64) bool {
	holds, _ := guarded(v, func(dir *store.VolumeDir) (bool, error) {
		bytes, err := dir.Cached(key, string(aux), size)
		return bytes > 0, err
	})
	return holds
}

// MayHold is Holds for any version.
func (v internals) MayHold(key string) bool {
	has, _ := guarded(v, func(dir *store.VolumeDir) (bool, error) { return dir.Has(key), nil })
	return has
}

// EvictedMark and SetEvictedMark are those of store.VolumeDir, within the bounds on a slow disk.
func (v internals) EvictedMark() (string, error) { return guarded(v, (*store.VolumeDir).EvictedMark) }

func (v internals) SetEvictedMark(mark string) error {
	_, err := guarded(v, func(dir *store.VolumeDir) (bool, error) { return true, dir.SetEvictedMark(mark) })
	return err
}

// guarded runs read for a caller who waits neither for another owner nor for a disk that has stalled.
func guarded[T bool | string | []byte](v internals, read func(*store.VolumeDir) (T, error)) (none T, _ error) {
	r := v.root()
	if r == nil {
		return none, cachedir.ErrOutOfService
	}
	var result T
	dir, err := v.dirForReader(r)
	if err == nil {
		err = r.GuardRead(func() (err error) {
			result, err = read(dir)
			return err
		}, nil)
	}
	if err != nil {
		return none, err
	}
	return result, nil
}

// Invalidate makes the blob of key unusable at once, whether or not the cache is in service.
func (v internals) Invalidate(key string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.dir != nil {
		v.dir.Invalidate(key)
	} else {
		v.deletes.Add(key)
	}
}

// DeleteDurably follows Invalidate. After nil, nothing can bring the blob back.
func (v internals) DeleteDurably(key string) error {
	if v.neverBound() {
		return nil
	}
	dir, err := v.insistOnDir()
	if err == nil {
		err = dir.Root().Guard(cachedir.StallLimit, func() error { return dir.Delete(key, true) }, nil)
	}
	return v.named(err)
}

// AddCookie gives key to c, and reports false if another cookie has it.
func (v internals) AddCookie(key string, c cookie) (bool, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.state.State().ended() {
		return false, fmt.Errorf("volume was relinquished: %w", ErrState)
	}
	if v.cookies[key] != nil {
		return false, nil
	}
	v.cookies[key] = c
	return true, nil
}

// RemoveCookie undoes AddCookie.
func (v internals) RemoveCookie(key string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	delete(v.cookies, key)
}

// SetIdle says whether c is unused, with its blob still open.
func (v internals) SetIdle(c cookie, idle bool) { v.idle.set(c, idle) }

// Resume takes the folder back before another process can.
func (v internals) Resume(r *cachedir.Root) { _, _, _ = v.attach(r) }

// Withdraw closes the folder in r.
func (v internals) Withdraw(r *cachedir.Root) error { return v.detach(r, ending{}) }

// Commit makes what is stored durable.
func (v internals) Commit() error {
	dir := v.openDir()
	if dir == nil {
		return nil
	}
	return dir.Root().Guard(cachedir.SlowLimit, dir.Commit, nil)
}

// Shed makes all that is not in use cullable, soon, and reports whether there
// was any. It does not block.
func (v internals) Shed() bool {
	closed, dir := v.idle.sweep(0), v.openDir()
	return dir != nil && dir.Shed() || closed
}
