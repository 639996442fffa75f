package volume

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// withDir runs fn on the volume's folder.
func (v *Volume) withDir(fn func(*store.VolumeDir) error) error {
	dir, err := v.awaitDir(context.Background())
	if err == nil {
		err = fn(dir)
	}
	return v.named(err)
}

// Cached returns how many bytes the cache has of one version of the object called key.
// It discards no other version, and does not count as a use.
func (v *Volume) Cached(key string, aux []byte, size int64) (bytes int64, _ error) {
	if err := layout.CheckKey(key, ErrInvalid); err != nil {
		return 0, err
	}
	err := v.withDir(func(dir *store.VolumeDir) (err error) {
		bytes, err = dir.Cached(key, string(aux), size)
		return err
	})
	return bytes, err
}

// Pin exempts objects from culling: each of prefixes, and each key that continues one
// after a slash, whether it is cached now or later. "" stands for the whole volume. A pin
// lasts across restarts. It fetches nothing, and pinned objects still count against the limits.
func (v *Volume) Pin(prefixes ...string) error {
	if err := checkPins(prefixes); err != nil {
		return err
	}
	return v.withDir(func(dir *store.VolumeDir) error { return dir.Pin(prefixes) })
}

// Unpin ends the pins at and under prefixes. It gives [ErrInvalid], and does nothing, if
// one of them would stay pinned by a shorter prefix.
func (v *Volume) Unpin(prefixes ...string) error {
	if err := checkPins(prefixes); err != nil {
		return err
	}
	return v.withDir(func(dir *store.VolumeDir) error {
		err := dir.Unpin(prefixes)
		if _, ok := errors.AsType[store.PinnedAboveError](err); ok {
			return fmt.Errorf("%w: %w", ErrInvalid, err)
		}
		return err
	})
}

// Pinned reports whether a pin covers key.
func (v *Volume) Pinned(key string) (pinned bool, _ error) {
	err := v.withDir(func(dir *store.VolumeDir) error {
		_, pinned = dir.PinnedBy(key)
		return nil
	})
	return pinned, err
}

// Evict discards the cached data of keys, pinned or not. Their pins stay, and those who
// have them open go on with misses. If it fails because the cache is away, the data is
// discarded when that is back.
func (v *Volume) Evict(keys ...string) error {
	for _, key := range keys {
		if err := layout.CheckKey(key, ErrInvalid); err != nil {
			return err
		}
	}
	for _, key := range keys {
		internals{v}.Invalidate(key)
	}
	dir, err := v.insistOnDir()
	if err == nil {
		err = dir.DeleteAll(keys...)
	}
	return v.named(err)
}

// EvictUnder is [Volume.Evict] for prefix and each key that continues it after a slash. It
// lists the whole volume, and so does nothing while the cache is away.
func (v *Volume) EvictUnder(prefix string) error {
	return internals{v}.EvictIf(func(key string) bool { return store.Under(key, prefix) })
}

func checkPins(prefixes []string) error {
	for _, prefix := range prefixes {
		if strings.Contains(prefix, "\x00") || strings.HasSuffix(prefix, "/") {
			return fmt.Errorf("%w: a pin's prefix has no NUL and no slash at its end, unlike %q", ErrInvalid, prefix)
		}
	}
	return nil
}
