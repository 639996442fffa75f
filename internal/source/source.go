// Package source is the mount's view of the filesystem that it caches.
//
// A path is relative to the source's top, which is "". It has no "." or ".."
// and leads through no symlink. Errors wrap a syscall.Errno where one fits.
package source

import (
	"context"
	"strings"

	"golang.org/x/sys/unix"
)

// ErrAway means that the source cannot be reached. It must never be taken for
// "no such file".
const ErrAway = unix.EHOSTDOWN

// Info describes a source. No field holds a secret.
type Info struct {
	Name string // as a user would write it
	// Identity tells this source from any other, across restarts.
	Identity string
	// Place tells apart sources whose Identity may be alike, and may be "".
	Place string
	// Local is the source's folder on this machine, if it has one.
	Local string
}

// Freshness says how recent attributes must be.
type Freshness bool

// The levels of freshness.
const (
	Recent Freshness = false // the source's own cache may answer
	Fresh  Freshness = true  // the server must
)

// An Entry is one name in a folder.
type Entry struct {
	Name string
	Type uint32 // the S_IFMT bits, or 0 if unknown
	Ino  uint64
	Attr *Attr // if the listing brought it along
}

// A Source is a tree of files. Its methods may block for as long as the server
// does, whatever their context says.
type Source interface {
	Info() Info
	Stat(ctx context.Context, path string, freshness Freshness) (Attr, error)
	// List returns a folder's entries, without "." and "..".
	List(ctx context.Context, path string) ([]Entry, error)
	Readlink(ctx context.Context, path string) (string, error)
	Getxattr(ctx context.Context, path, name string) ([]byte, error)
	Listxattr(ctx context.Context, path string) ([]string, error)
	// Access checks the R_OK, W_OK and X_OK bits of mask.
	Access(ctx context.Context, path string, mask uint32) error
	Statfs(ctx context.Context) (unix.Statfs_t, error)
	// Open opens a regular file for reading.
	Open(ctx context.Context, path string) (File, error)
	Close() error
}

// A File is an open regular file. It may be closed while calls on it still run.
type File interface {
	// ReadAt may read fewer than len(p) bytes. At the end it returns io.EOF.
	ReadAt(ctx context.Context, p []byte, off int64) (int, error)
	// Stat returns fresh attributes. Unless they are Stable, they may be those
	// of another file that has taken the name since the open.
	Stat(ctx context.Context) (Attr, error)
	Close() error
}

// Join returns the path of name in the folder dir.
func Join(dir, name string) string {
	if dir == "" {
		return name
	}
	return dir + "/" + name
}

// ValidName reports whether a folder can have an entry called name.
func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= unix.NAME_MAX && !strings.ContainsAny(name, "/\x00")
}
