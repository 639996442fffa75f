package disk

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strconv"

	"golang.org/x/sys/unix"
)

const (
	fileMode = 0o600
	dirMode  = 0o700
	confined = unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS | unix.RESOLVE_NO_XDEV
)

// inParent calls fn with the folder that holds name beneath top, and the last step of name.
// Only openat2 can be told to follow no symlink, so every other call gets a single step.
func inParent(top int, name string, fn func(dir int, base string) error) error {
	folder, base := path.Split(name)
	if base == ".." {
		return unix.EXDEV // as from openat2
	} else if folder == "" {
		return fn(top, base)
	}
	dir, err := unix.Openat2(top, folder, &unix.OpenHow{Flags: unix.O_PATH | unix.O_DIRECTORY | unix.O_CLOEXEC, Resolve: confined})
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(dir) }()
	return fn(dir, base)
}

// callAt is call for a system call that takes a folder and a name.
func (f *File) callAt(op, name string, fn func(dir int, base string) error) error {
	return f.call(op, name, func(top int) error { return inParent(top, name, fn) })
}

// OpenRoot opens the folder at path, which may lead through symlinks. With
// create, it first makes the folder and its parents.
func OpenRoot(path string, create bool) (*File, error) { return OpenRootWith(path, create, nil) }

// OpenRootWith is OpenRoot with a Fault for all calls on the folder and beneath it.
func OpenRootWith(path string, create bool, fault Fault) (*File, error) {
	if err := fault.before("open", path); err != nil && !errors.Is(err, ErrShortCount) {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	if create {
		if err := os.MkdirAll(path, dirMode); err != nil {
			return nil, err
		}
	}
	var fd int
	err := retry(func() (err error) {
		fd, err = unix.Open(path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return newFile(fd, path, tree{fault, new(syncLog)})
}

// Open opens name beneath f. It never waits on a FIFO, and reading the result
// leaves its atime alone, because atime is the culling order.
func (f *File) Open(name string, flags int) (*File, error) {
	how := unix.OpenHow{
		Flags:   uint64(flags | unix.O_CLOEXEC | unix.O_NONBLOCK | unix.O_NOATIME),
		Resolve: confined,
	}
	if flags&unix.O_PATH != 0 {
		how.Flags &^= unix.O_NONBLOCK | unix.O_NOATIME
	} else if flags&unix.O_CREAT != 0 || flags&unix.O_TMPFILE == unix.O_TMPFILE {
		how.Mode = fileMode
	}
	var fd int
	opened, err := Poll(sharePatience, func() (bool, error) { // EAGAIN comes of a lease, or of a rename on the way
		return granted(f.call("open", name, func(dir int) (err error) {
			fd, err = unix.Openat2(dir, name, &how)
			if errors.Is(err, unix.EPERM) { // O_NOATIME is for the owner alone
				how.Flags &^= unix.O_NOATIME
				fd, err = unix.Openat2(dir, name, &how)
			}
			return err
		}))
	})
	if !opened && err == nil {
		err = f.wrap("open", name, ErrHeld)
	}
	if err != nil {
		return nil, err
	}
	return newFile(fd, f.join(name), f.tree)
}

// OpenDir opens the folder name beneath f.
func (f *File) OpenDir(name string) (*File, error) {
	return f.Open(name, unix.O_RDONLY|unix.O_DIRECTORY)
}

// Temp makes a file with no name in f's filesystem, near the folder name.
func (f *File) Temp(name string) (*File, error) { return f.Open(name, unix.O_TMPFILE|unix.O_RDWR) }

// Mkdir makes the folder name, and reports whether it was missing.
func (f *File) Mkdir(name string) (made bool, err error) {
	err = f.callAt("mkdir", name, func(dir int, base string) error { return unix.Mkdirat(dir, base, dirMode) })
	if errors.Is(err, fs.ErrExist) {
		return false, nil
	}
	return err == nil, err
}

// Mkfifo makes the FIFO name unless the name is taken.
func (f *File) Mkfifo(name string) error {
	err := f.callAt("mkfifo", name, func(dir int, base string) error { return unix.Mkfifoat(dir, base, fileMode) })
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

// Link gives file, made by Temp, the name name in f.
func (f *File) Link(file *File, name string) error {
	return f.callAt("link", name, func(dir int, base string) error {
		return file.Control(func(fd int) error {
			// AT_EMPTY_PATH would need a capability.
			return unix.Linkat(unix.AT_FDCWD, ProcPath(fd), dir, base, unix.AT_SYMLINK_FOLLOW)
		})
	})
}

// ProcPath returns a short path to whatever fd is open on.
func ProcPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// Rename moves name in f to newName in to, replacing what is there.
func (f *File) Rename(name string, to *File, newName string) error {
	return f.callAt("rename", name, func(dir int, base string) error {
		return to.Control(func(top int) error {
			return inParent(top, newName, func(newDir int, newBase string) error { return unix.Renameat(dir, base, newDir, newBase) })
		})
	})
}

// Unlink removes the file name.
func (f *File) Unlink(name string) error {
	return f.callAt("unlink", name, func(dir int, base string) error { return unix.Unlinkat(dir, base, 0) })
}

// Rmdir removes the empty folder name.
func (f *File) Rmdir(name string) error {
	return f.callAt("rmdir", name, func(dir int, base string) error { return unix.Unlinkat(dir, base, unix.AT_REMOVEDIR) })
}

// Chown gives f, which may be open with O_PATH, to uid and gid.
func (f *File) Chown(uid, gid uint32) error {
	return f.call("chown", "", func(fd int) error { return unix.Fchownat(fd, "", int(uid), int(gid), unix.AT_EMPTY_PATH) })
}

// Each calls fn with each name in the folder f, until fn returns an error. It
// holds one bufferful of names at a time.
func (f *File) Each(fn func(name string) error) error {
	if err := f.call("seek", "", func(fd int) error { _, err := unix.Seek(fd, 0, 0); return err }); err != nil {
		return err
	}
	buf := make([]byte, 16<<10)
	var names []string
	for {
		var n int
		err := f.call("list", "", func(fd int) (err error) {
			n, err = unix.Getdents(fd, buf)
			return err
		})
		if err != nil || n == 0 {
			return err
		}
		_, _, names = unix.ParseDirent(buf[:n], -1, names[:0])
		for _, name := range names {
			if err := fn(name); err != nil {
				return err
			}
		}
	}
}
