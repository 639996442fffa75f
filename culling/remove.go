package culling

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

var (
	errInUse   = fmt.Errorf("it is in use: %w", unix.EBUSY)
	errOutside = fmt.Errorf("it is no object under the root's cache/: %w", unix.EPERM)
)

// cullPath carries out cull, or with remove false only inuse, on the object at a
// path that is relative to the root.
func (b *userBackend) cullPath(object string, remove bool) error {
	if !fs.ValidPath(object) || object == "." {
		return fmt.Errorf("give a path such as cache/Ivolume/@00/Dname: %w", unix.EINVAL)
	}
	if object == layout.CacheDir || object == layout.GraveyardDir {
		return errInUse
	}
	inside, ok := strings.CutPrefix(object, layout.CacheDir+"/")
	if !ok {
		return errOutside
	}
	folder := path.Dir(inside)
	dir, err := b.root.Cache.OpenDir(folder)
	if errors.Is(err, unix.ELOOP) || errors.Is(err, unix.EXDEV) || errors.Is(err, unix.ENOTDIR) {
		return errOutside
	} else if err != nil {
		return err
	}
	defer dir.Close()
	return b.cullIn(dir, folder, path.Base(inside), remove)
}

// locate returns the path of the folder cwd relative to the root. cwd may be a
// link in /proc to a folder in another mount namespace.
func locate(r *cachedir.Root, cwd string) (string, error) {
	var st unix.Stat_t
	if err := unix.Stat(cwd, &st); err != nil {
		return "", err
	}
	if target, err := os.Readlink(cwd); err == nil {
		cwd = target
	}
	names := strings.Split(cwd, "/")
	for i := len(names); i > 0; i-- {
		suffix := path.Join(".", path.Join(names[i:]...))
		if info, err := r.Top.StatName(suffix); err == nil && info.SameFile(disk.Info{Dev: st.Dev, Ino: st.Ino}) {
			return suffix, nil
		}
	}
	if st.Nlink == 0 {
		return "", unix.ENOENT
	}
	return "", errOutside
}

// cullIn is cullPath for name in dir, which is at folder under cache/.
func (b *userBackend) cullIn(dir *disk.File, folder, name string, remove bool) error {
	r := b.root
	info, err := dir.StatName(name)
	switch {
	case err != nil:
		return err
	case info.IsDir():
		volume, _, _ := strings.Cut(path.Join(folder, name), "/")
		return withLock(r.Cache, volume, func(*disk.File, disk.Info) error { // its owner uses all its folders
			if hasPins(r.Cache, volume) {
				return errInUse
			} else if !remove {
				return nil
			}
			return r.Bury(dir, name)
		})
	case !info.IsRegular():
		return errOutside
	case isAttached(dir, name):
		return errInUse
	}
	return b.withUnpinned(dir, folder, name, func(file *disk.File, info disk.Info) error {
		if !remove {
			return nil
		}
		return store.Remove(r, dir, file, name, info)
	})
}

// trim frees about so many bytes at the end of a blob.
func (b *userBackend) trim(dir *disk.File, folder, name string, bytes int64) (freed int64, _ error) {
	err := b.withUnpinned(dir, folder, name, func(file *disk.File, info disk.Info) (err error) {
		freed, err = store.Trim(b.root, dir, file, name, info, bytes)
		return err
	})
	return freed, err
}

// withUnpinned is withLock for a blob, and gives EBUSY for a pinned one too.
func (b *userBackend) withUnpinned(dir *disk.File, folder, name string, fn func(*disk.File, disk.Info) error) error {
	return withLock(dir, name, func(file *disk.File, info disk.Info) error {
		volume, _, _ := strings.Cut(folder, "/")
		if pins, err := b.pins.of(b.root.Cache, volume); err != nil {
			return err
		} else if pins.CoverBlob(dir, name) {
			return errInUse
		}
		return fn(file, info)
	})
}

func hasPins(cache *disk.File, volume string) bool {
	_, err := cache.StatName(volume + "/" + layout.PinList)
	return err == nil
}

// withLock runs fn while nobody can take name into use, or returns EBUSY.
func withLock(dir *disk.File, name string, fn func(*disk.File, disk.Info) error) error {
	file, err := dir.Open(name, unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer file.Close()
	if got, err := file.TryOwn(); err != nil {
		return err
	} else if !got {
		return errInUse
	}
	locked, err := file.Stat()
	if err != nil {
		return err
	}
	if named, err := dir.StatName(name); err != nil {
		return err
	} else if !named.SameFile(locked) {
		return errInUse // its owner has just replaced it
	}
	return fn(file, locked)
}

// isAttached reports whether name is a volume's list of pins, or the companion
// of a blob that exists.
func isAttached(dir *disk.File, name string) bool {
	blob, ok := layout.BlobOf(name)
	if !ok {
		return name == layout.PinList
	}
	_, err := dir.StatName(blob)
	return err == nil
}
