// Package source is the mount's view of the filesystem that it caches.
//
// Calls go to an [Object], which is one file or folder. Where the source allows,
// an Object stays with its file whatever becomes of the name, so the mount can
// check which file it has before it acts.
//
// A path is relative to an Object, which is itself "". It has no "." or ".." and
// leads through no symlink. Errors wrap a syscall.Errno where one fits. A method
// acts for the [Caller] in its context, and may block for as long as the server
// does, whatever that context says.
package source

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// ErrAway means that the source cannot be reached. It must never be taken for
// "no such file".
const ErrAway = unix.EHOSTDOWN

// ErrByPathOnly means that a File cannot make a change, and an Object that is
// found by its path can.
var ErrByPathOnly = fmt.Errorf("it takes a path: %w", unix.EOPNOTSUPP)

// IsGone reports whether err means that a path or a handle no longer leads to
// the file that it did.
func IsGone(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) ||
		errors.Is(err, unix.ESTALE)
}

// Rights says how a source decides what one of this machine's users may do.
type Rights int

// The ways to decide.
const (
	// OneLogin sources see only the account that we log in with.
	OneLogin Rights = iota
	// ModeBits sources judge each user by what they show: modes and POSIX ACLs.
	ModeBits
	// ServerRules sources judge each user by rules that they may not show.
	ServerRules
)

// Info describes a source. No field holds a secret.
type Info struct {
	Name string // as a user would write it
	// Identity tells this source from any other, across restarts.
	Identity string
	// FormerIdentity is what earlier releases had for Identity, if that was something else.
	FormerIdentity string
	// Place tells apart sources whose Identity may be alike, and may be "".
	Place string
	// Bookmark is what it takes, beside the name, to open this source again without its server.
	Bookmark string
	// Local is the source's folder on this machine, if it has one.
	Local string
	// OnDisk says that no call crosses a network.
	OnDisk bool
	// Immutable says that a file is only ever replaced whole, and never by us.
	Immutable bool
	// Metered says that requests cost money, and that an open leaves nothing on the server. Its Objects are MeteredObjects.
	Metered bool
	// RemembersNames says that a path may lead to a file that has lost it. Its Objects are Doubters.
	RemembersNames bool
	// HoldsNames says that a path leads to the same file for as long as we have that open.
	HoldsNames bool
	// ListingRefreshes says that a listing is the cheapest way to new attributes of all its entries.
	ListingRefreshes bool
	// OpensBlind says that an open brings no attributes, so that those take a request of their own.
	OpensBlind bool
	// FoldsCase says that a name may be found in another case than it is listed in.
	FoldsCase bool
	// MergesFolders says that a folder may have names from several, and the times of one.
	MergesFolders bool
	// ListsAttrs says that a listing brings its entries' attributes along.
	ListsAttrs bool
	Rights     Rights
	// Caveats say what the way to the source keeps us from promising, and how to mend that.
	Caveats []string
}

// Freshness says how recent attributes must be.
type Freshness int

// The levels of freshness. A source with no cache of its own always asks the server.
const (
	Known  Freshness = iota // as they were when the Object was found
	Recent                  // the source's own cache may answer
	Fresh                   // the server must
	Opened                  // for a File that has just been opened: Fresh, unless the open has seen to that
)

// An Entry is one name in a folder.
type Entry struct {
	Name      string
	Type      uint32 // the S_IFMT bits, or 0 if unknown
	Numbering Numbering
	Ino       uint64
	Attr      *Attr // if the listing brought it along
}

// A Source is a tree of files.
type Source interface {
	Info() Info
	// Top returns the folder at the top of the tree.
	Top(ctx context.Context) (Object, error)
	// Recover returns the file that has id, wherever it is by now. It gives
	// ESTALE if that is gone, and EOPNOTSUPP if the source cannot tell.
	Recover(ctx context.Context, id ID) (Object, error)
	Statfs(ctx context.Context) (unix.Statfs_t, error)
	// Probe makes one try at a request that only the server can answer. If ctx ends first, it
	// returns, and gives up on the connection that it has used.
	Probe(ctx context.Context) error
	// Pulse returns the one that it beats, if it can see what its server sends.
	Pulse() *Pulse
	Close() error
}

// An Object is a file, folder or symlink of a source. On a source without
// numbers it is only a path, and Find does not check that anything is there.
type Object interface {
	Stat(ctx context.Context, freshness Freshness) (Attr, error)
	Find(ctx context.Context, path string) (Object, error)
	// Open opens a regular file. It takes the access mode, O_APPEND and the sync flags.
	Open(ctx context.Context, path string, flags int) (File, error)
	// List returns a folder's entries, without "." and "..".
	List(ctx context.Context) ([]Entry, error)
	Readlink(ctx context.Context) (string, error)
	Getxattr(ctx context.Context, name string) ([]byte, error)
	Listxattr(ctx context.Context) ([]string, error)
	// Access checks the R_OK, W_OK and X_OK bits of mask.
	Access(ctx context.Context, mask uint32) error
	Changer
	// Close must be the last call.
	Close() error
}

// A Doubter can be made to ask the server about a name that it would trust.
type Doubter interface {
	// Doubt makes the next use of the last step of path go by what the server has now.
	Doubt(ctx context.Context, path string)
}

// Doubt is o's, if that is a Doubter.
func Doubt(ctx context.Context, o Object, path string) {
	if doubter, ok := o.(Doubter); ok {
		doubter.Doubt(ctx, path)
	}
}

// A MeteredObject has ways to make one request do the work of two.
type MeteredObject interface {
	Object
	// StatFolder is a Fresh Stat that gives ENOENT unless this is a folder. With listing, its request is the start of the next List.
	StatFolder(ctx context.Context, listing bool) (Attr, error)
	// OpenKnown opens the version that attr describes, with no request.
	OpenKnown(ctx context.Context, path string, attr Attr) (File, error)
	// OpenReading opens a file by a read of its first size bytes, which it keeps for the first ReadAt.
	OpenReading(ctx context.Context, path string, size int) (File, error)
}

// A Changer is the part of an Object that changes the source. Its methods do
// what the system calls of their names do.
type Changer interface {
	SetAttr(ctx context.Context, change Change) error
	Setxattr(ctx context.Context, name string, value []byte, flags int) error
	Removexattr(ctx context.Context, name string) error
	Sync(ctx context.Context, dataOnly bool) error
	// Create is Open with O_CREAT and O_EXCL.
	Create(ctx context.Context, name string, flags int, mode uint32) (File, error)
	Mkdir(ctx context.Context, name string, mode uint32) error
	Mknod(ctx context.Context, name string, mode, rdev uint32) error
	Symlink(ctx context.Context, name, target string) error
	Link(ctx context.Context, name string, target Object) error
	Unlink(ctx context.Context, name string) error
	Rmdir(ctx context.Context, name string) error
	Rename(ctx context.Context, name string, toDir Object, toName string, flags uint32) error
}

// A File is an open regular file.
type File interface {
	Object
	// ReadAt may read fewer than len(p) bytes. At the end it returns io.EOF.
	ReadAt(ctx context.Context, p []byte, off int64) (int, error)
	// WriteAt returns an error if it writes less than p.
	WriteAt(ctx context.Context, p []byte, off int64) (int, error)
	// Append is WriteAt at the end of the file, and says where that was.
	Append(ctx context.Context, p []byte) (n int, off int64, err error)
	Allocate(ctx context.Context, mode uint32, off, size int64) error
	// Flush does what a close would, and leaves the file open.
	Flush(ctx context.Context) error
	// Locks returns a new owner of locks on the file, or ErrNoLocks. write says
	// that it may want byte ranges for writing.
	Locks(ctx context.Context, write bool) (*LockOwner, error)
}

// A StoredFile is what an open gives while the source is away. It has its attributes and no more.
type StoredFile interface{ IsStored() }

// IsStored reports whether o is a StoredFile.
func IsStored(o Object) bool {
	_, stored := Unshared(o).(StoredFile)
	return stored
}

// A SparseFile can say where its holes are.
type SparseFile interface {
	// Next is lseek(2) with SEEK_DATA or SEEK_HOLE.
	Next(off int64, whence int) (int64, error)
}

// A BufferedFile may keep its writes from the server until they are flushed, or a Stat is made.
type BufferedFile interface {
	// Buffers reports whether it does.
	Buffers() bool
	// Unflushed is a Fresh Stat that flushes nothing, and so has the times from before those writes.
	Unflushed(ctx context.Context) (Attr, error)
}

// A Change sets the attributes that are not nil.
type Change struct {
	Mode, UID, GID *uint32
	Size           *int64
	Atime, Mtime   *Time
}

// Now stands for the server's present time in a Change.
var Now = Time{Nsec: unix.UTIME_NOW}

// Join returns the path of name in the folder dir.
func Join(dir, name string) string {
	if dir == "" || name == "" {
		return dir + name
	}
	return dir + "/" + name
}

// ValidName reports whether a folder can have an entry called name.
func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= unix.NAME_MAX && !strings.ContainsAny(name, "/\x00")
}

// ValidPath reports whether path is "", or leads down from the top by valid names.
func ValidPath(path string) bool {
	return path == "" || !slices.ContainsFunc(strings.Split(path, "/"), func(name string) bool {
		return name == "" || name == "." || name == ".." || strings.Contains(name, "\x00")
	})
}

// Release closes an Object whose writes, if any, have been flushed.
func Release(o Object) { _ = o.Close() }

// At calls fn with the Object at path under base.
func At[T any](ctx context.Context, base Object, path string, fn func(Object) (T, error)) (none T, _ error) {
	o, err := base.Find(ctx, path)
	if err != nil {
		return none, err
	}
	defer Release(o)
	return fn(o)
}

// StatAt returns the attributes of what is at path under base.
func StatAt(ctx context.Context, base Object, path string, freshness Freshness) (Attr, error) {
	return At(ctx, base, path, func(o Object) (Attr, error) { return o.Stat(ctx, freshness) })
}

// ReadFull fills p from f, or returns an error.
func ReadFull(ctx context.Context, f File, p []byte, off int64) error {
	for len(p) > 0 {
		n, err := f.ReadAt(ctx, p, off)
		if p, off = p[n:], off+int64(n); err != nil && len(p) > 0 {
			return err
		}
	}
	return nil
}
