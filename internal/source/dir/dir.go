// Package dir is the source for a folder on this machine, which is usually the
// mount of a network filesystem.
//
// It keeps no descriptor on the folder, so that can be unmounted and mounted
// again underneath it. Every path is resolved beneath a descriptor and through no
// symlink, so no symlink at the source can lead outside it.
package dir

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A Dir is a folder as a source.
type Dir struct {
	path        string // absolute, with no symlink
	origin      origin // the mount that held it at the start
	info        source.Info
	closeToOpen bool
	pulse       source.Pulse

	mu      sync.Mutex // guards the rest
	mountID uint64     // of origin, as it is mounted now
	devices map[uint64]*device
	probes  map[string]*probe // those under way, by the mounts that they go to
}

// New returns the source for the folder at path. With closeToOpen, it does not take a network
// filesystem's word that a name is missing.
func New(path string, closeToOpen bool) (*Dir, error) {
	resolved, err := filepath.Abs(path)
	if err == nil {
		resolved, err = filepath.EvalSymlinks(resolved)
	}
	d := &Dir{path: resolved, closeToOpen: closeToOpen}
	if err == nil {
		err = d.findOrigin()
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
func (d *Dir) Info() source.Info { return d.info }

// Close implements source.Source.
func (d *Dir) Close() error { return nil }

// descriptorWait, doubled, is long enough for the cache to close its idle files.
const descriptorWait = 2 * time.Second

// newDescriptor runs a call that opens something, and waits for a while if this
// process has no descriptor to spare.
func newDescriptor(open func() (int, error)) (int, error) {
	for pause := time.Millisecond; ; {
		switch fd, err := open(); {
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EMFILE) && pause < descriptorWait:
			time.Sleep(pause)
			pause *= 2
		default:
			return fd, err
		}
	}
}

func openat2(dir int, path string, flags int, mode uint32, resolve uint64) (int, error) {
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Mode: uint64(mode), Resolve: resolve | unix.RESOLVE_NO_SYMLINKS}
	return newDescriptor(func() (int, error) { return unix.Openat2(dir, path, &how) })
}

func duplicate(fd int) (int, error) {
	return newDescriptor(func() (int, error) { return unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0) })
}

// procPath leads to the file that fd is open on, even if that is a symlink or has no name.
func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// reopen opens the file that fd is open on.
func reopen(fd, flags int) (int, error) {
	return newDescriptor(func() (int, error) { return unix.Open(procPath(fd), flags|unix.O_CLOEXEC|unix.O_NOCTTY, 0) })
}

func closeFD(fd int) { _ = unix.Close(fd) } // for descriptors that were never written through

// Top implements source.Source. It gives source.ErrAway unless the folder is
// still on the right filesystem.
func (d *Dir) Top(context.Context) (source.Object, error) {
	top, err := d.top()
	if err != nil {
		return nil, err
	}
	return top, nil
}

func (d *Dir) top() (*object, error) {
	fd, err := openat2(unix.AT_FDCWD, d.path, unix.O_PATH|unix.O_DIRECTORY, 0, 0)
	if source.IsGone(err) {
		err = source.ErrAway
	}
	if err != nil {
		return nil, err
	}
	st, err := statKnown(fd)
	if err == nil {
		err = d.checkOrigin(st.Mnt_id)
	}
	o := &object{dir: d, fd: fd}
	if err == nil {
		err = o.describe(&st)
	}
	if err != nil {
		closeFD(fd)
		return nil, err
	}
	return o, nil
}

// explain tells an ESTALE that is about one file from one that is about the
// whole export, which is an outage.
func (d *Dir) explain(err error) error {
	if !errors.Is(err, unix.ESTALE) {
		return err
	}
	// The first failure makes an NFS client look a folder that was made anew up again.
	for range 2 {
		top, topErr := d.top()
		if topErr != nil {
			break
		}
		var st unix.Statx_t
		topErr = statx(top.fd, unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &st)
		if closeFD(top.fd); topErr == nil {
			return err
		}
	}
	return source.ErrAway
}

// Recover implements source.Source. Only root can open a file by its handle.
func (d *Dir) Recover(_ context.Context, id source.ID) (source.Object, error) {
	if id.Handle == "" || id.Mount != 0 {
		return nil, unix.EOPNOTSUPP
	}
	top, err := d.top()
	if err != nil {
		return nil, err
	}
	defer closeFD(top.fd)
	mount, err := reopen(top.fd, unix.O_RDONLY|unix.O_DIRECTORY) // O_PATH will not do
	if err != nil {
		return nil, d.explain(err)
	}
	defer closeFD(mount)
	raw := []byte(id.Handle)
	handle := unix.NewFileHandle(int32(binary.NativeEndian.Uint32(raw)), raw[4:])
	fd, err := newDescriptor(func() (int, error) { return unix.OpenByHandleAt(mount, handle, unix.O_PATH|unix.O_CLOEXEC) })
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENOSYS) {
		err = unix.EOPNOTSUPP
	}
	if err != nil {
		return nil, d.explain(err)
	}
	o, err := d.identify(fd)
	if err != nil {
		return nil, err
	}
	if o.known.ID != id { // a handle of another filesystem under the top
		closeFD(fd)
		return nil, unix.EOPNOTSUPP
	}
	return o, nil
}

// Statfs implements source.Source.
func (d *Dir) Statfs(context.Context) (st unix.Statfs_t, _ error) {
	top, err := d.top()
	if err != nil {
		return st, err
	}
	defer closeFD(top.fd)
	err = source.Uninterrupted(func() error { return unix.Fstatfs(top.fd, &st) })
	return st, d.explain(err)
}
