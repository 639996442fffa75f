// Package disk is the one seam between the cache and its filesystem. Every
// system call that can fail passes through here, where a test can fail it.
//
// Names are resolved beneath an open folder and never through a symlink or a
// mount point, so nothing planted in a cache leads out of it.
package disk

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Fault runs before the call op on path. It may block, and an error that it
// returns is the call's result.
type Fault func(op, path string) error

// ErrShortCount from a Fault makes a read or write move half its bytes.
// Other calls ignore it.
var ErrShortCount = errors.New("short count")

// before returns the error that the Fault, which may be nil, has for a call.
func (f Fault) before(op, path string) error {
	if f == nil {
		return nil
	}
	return f(op, path)
}

// A File is an open file or folder. It may be closed while other calls on it
// still run: the descriptor outlives them.
type File struct {
	file *os.File
	raw  syscall.RawConn
	tree
}

// A tree is what passes on from a root to all that is opened beneath it.
type tree struct {
	fault Fault // nil except in tests
	syncs *syncLog
}

func newFile(fd int, path string, t tree) (*File, error) {
	file := os.NewFile(uintptr(fd), path)
	raw, err := file.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &File{file, raw, t}, nil
}

// Path returns the path that f was opened by.
func (f *File) Path() string { return f.file.Name() }

// Close releases f and its locks. What must be durable is synced before, so
// the result of close(2) tells nothing.
func (f *File) Close() { _ = f.file.Close() }

// Control lends the descriptor to fn.
func (f *File) Control(fn func(fd int) error) error {
	var err error
	if f.raw.Control(func(fd uintptr) { err = retry(func() error { return fn(int(fd)) }) }) != nil {
		return fs.ErrClosed
	}
	return err
}

// call runs the system call op on the entry name of f, or on f if name is "".
func (f *File) call(op, name string, fn func(fd int) error) error {
	var err error
	if f.fault != nil {
		err = f.fault(op, f.join(name))
	}
	if err == nil || errors.Is(err, ErrShortCount) {
		err = f.Control(fn)
	}
	return f.wrap(op, name, err)
}

func (f *File) wrap(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: f.join(name), Err: err}
}

func (f *File) join(name string) string {
	if name == "" || name == "." {
		return f.Path()
	}
	return f.Path() + "/" + name
}

func retry(fn func() error) error {
	for {
		if err := fn(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// IsFull reports whether err says that the filesystem has no room.
func IsFull(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EFBIG)
}

// IsExhausted reports whether err says that the process ran out of
// descriptors or memory, which is no fault of the disk.
func IsExhausted(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.ENOMEM)
}
