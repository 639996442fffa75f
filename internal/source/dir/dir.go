// Package dir is the source for a folder on this machine, which is usually the
// mount of a network filesystem.
//
// It keeps no descriptor on the folder, so that can be unmounted and mounted
// again underneath it. Every path is resolved beneath the folder and through no
// symlink, so no change at the source can lead outside it.
package dir

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A Dir is a folder as a source.
type Dir struct {
	path string // absolute, with no symlink
	home home   // the mount that held it at the start

	mu      sync.Mutex // guards the rest
	mountID uint64     // of home, as it is mounted now
	devices map[uint64]device
}

// New returns the source for the folder at path.
func New(path string) (*Dir, error) {
	resolved, err := filepath.Abs(path)
	if err == nil {
		resolved, err = filepath.EvalSymlinks(resolved)
	}
	d := &Dir{path: resolved}
	if err == nil {
		err = d.findHome()
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	switch {
	case errors.Is(err, unix.ENOSYS):
		return nil, fmt.Errorf("source %s: this kernel has no openat2; use Linux 5.8 or later", path)
	case err != nil:
		return nil, fmt.Errorf("source %s: %w; name a folder that exists and can be read", path, err)
	}
	return d, nil
}

// Info implements source.Source.
func (d *Dir) Info() source.Info {
	return source.Info{Name: d.path, Identity: d.home.identity(d.path), Place: d.home.place(d.path), Local: d.path}
}

// Close implements source.Source.
func (d *Dir) Close() error { return nil }

func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func openat2(dir int, path string, flags int, mode uint32, resolve uint64) (fd int, err error) {
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Mode: uint64(mode), Resolve: resolve | unix.RESOLVE_NO_SYMLINKS}
	err = retry(func() (err error) {
		fd, err = unix.Openat2(dir, path, &how)
		return err
	})
	return fd, err
}

func closeFD(fd int) { _ = unix.Close(fd) } // for descriptors that were never written through

// openTop opens the source's folder, if that is still on the right filesystem.
func (d *Dir) openTop() (int, error) {
	fd, err := openat2(unix.AT_FDCWD, d.path, unix.O_PATH|unix.O_DIRECTORY, 0, 0)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
		err = source.ErrAway
	}
	if err != nil {
		return -1, err
	}
	if err := d.checkHome(fd); err != nil {
		closeFD(fd)
		return -1, err
	}
	return fd, nil
}

// resolve calls fn with the folder that holds path, and path's last name. For
// the top, that name is ".".
func (d *Dir) resolve(path string, fn func(dir int, name string) error) error {
	for pause := time.Millisecond; ; pause *= 2 {
		switch err := d.resolveOnce(path, fn); {
		case errors.Is(err, unix.ESTALE) && pause > 2*time.Millisecond:
			return source.ErrAway // not a race with a deletion, but an export that has gone
		case errors.Is(err, unix.ESTALE):
		case errors.Is(err, unix.EMFILE) && pause < descriptorWait:
			time.Sleep(pause)
		default:
			return err
		}
	}
}

// descriptorWait, doubled, is long enough for the cache to close its idle files.
const descriptorWait = 2 * time.Second

func (d *Dir) resolveOnce(path string, fn func(dir int, name string) error) error {
	fd, err := d.openTop()
	if err != nil {
		return err
	}
	defer func() { closeFD(fd) }()
	folder, name := "", path
	if i := strings.LastIndexByte(path, '/'); i >= 0 {
		folder, name = path[:i], path[i+1:]
	}
	if name == ".." {
		return unix.EINVAL
	}
	name = cmp.Or(name, ".")
	for folder != "" {
		step, rest := folder, ""
		if len(step) >= unix.PathMax {
			cut := max(strings.LastIndexByte(step[:unix.PathMax], '/'), 0)
			step, rest = folder[:cut], folder[cut+1:]
		}
		next, err := openat2(fd, step, unix.O_PATH|unix.O_DIRECTORY, 0, unix.RESOLVE_BENEATH)
		if errors.Is(err, unix.ELOOP) {
			err = unix.ENOTDIR // a folder has become a symlink
		}
		if err != nil {
			return err
		}
		closeFD(fd)
		fd, folder = next, rest
	}
	return retry(func() error { return fn(fd, name) })
}

// byProcPath calls fn with a path that leads to the file itself, even if that
// is a symlink, for the calls that have no variant relative to a folder.
func byProcPath(dir int, name string, fn func(path string) error) error {
	fd, err := openat2(dir, name, unix.O_PATH|unix.O_NOFOLLOW, 0, unix.RESOLVE_BENEATH)
	if err != nil {
		return err
	}
	defer closeFD(fd)
	return fn(procPath(fd))
}

func procPath(fd int) string { return fmt.Sprintf("/proc/self/fd/%d", fd) }
