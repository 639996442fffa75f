package source

import (
	"context"
	"fmt"

	"golang.org/x/sys/unix"
)

// A Writable is a Source that can be changed. Its methods do what the system
// calls of their names do, for the Caller in their context.
type Writable interface {
	Source
	// OpenWrite takes the access mode, O_CREAT, O_EXCL, O_TRUNC and the sync flags.
	OpenWrite(ctx context.Context, path string, flags int, mode uint32) (WriteFile, error)
	Mkdir(ctx context.Context, path string, mode uint32) error
	Mknod(ctx context.Context, path string, mode, rdev uint32) error
	Symlink(ctx context.Context, target, path string) error
	Link(ctx context.Context, from, to string) error
	Unlink(ctx context.Context, path string) error
	Rmdir(ctx context.Context, path string) error
	Rename(ctx context.Context, from, to string, flags uint32) error
	SetAttr(ctx context.Context, path string, change Change) error
	Setxattr(ctx context.Context, path, name string, value []byte, flags int) error
	Removexattr(ctx context.Context, path, name string) error
	// SyncPath is fsync on a file or a folder.
	SyncPath(ctx context.Context, path string) error
}

// ErrByPathOnly means that a Changer cannot make a change, and Writable.SetAttr can.
var ErrByPathOnly = fmt.Errorf("it takes a path: %w", unix.EOPNOTSUPP)

// A Changer is an open file whose attributes can be set.
type Changer interface {
	SetAttr(ctx context.Context, change Change) error
}

// A WriteFile is a File that is open for writing.
type WriteFile interface {
	File
	Changer
	// WriteAt returns an error if it writes less than p.
	WriteAt(ctx context.Context, p []byte, off int64) (int, error)
	// Append is WriteAt at the end of the file, and says where that was.
	Append(ctx context.Context, p []byte) (n int, off int64, err error)
	Allocate(ctx context.Context, mode uint32, off, size int64) error
	// Flush does what a close would, and leaves the file open.
	Flush(ctx context.Context) error
	Sync(ctx context.Context, dataOnly bool) error
}

// A Change sets the attributes that are not nil.
type Change struct {
	Mode, UID, GID *uint32
	Size           *int64
	Atime, Mtime   *Time
}

// Now stands for the server's present time in a Change.
var Now = Time{Nsec: unix.UTIME_NOW}

// A Locking is a Source that has file locks.
type Locking interface {
	// OpenLocks returns a new owner of locks on the file at path, or on via if
	// that is not nil.
	OpenLocks(ctx context.Context, path string, via File, write bool) (LockOwner, error)
}

// A LockOwner holds locks until it is closed. No method waits for a lock: one
// that is taken gives EAGAIN.
type LockOwner interface {
	Flock(how int) error
	SetLock(lock *unix.Flock_t) error
	GetLock(lock *unix.Flock_t) error
	Close() error
}

// A Caller is the process that an operation is for.
type Caller struct {
	Umask uint32
	// Credentials, if set, returns whom to act as. Changes are made as that
	// user. Other operations are too if we are refused, or if Strict is set.
	Credentials func() Credentials
	Strict      bool
}

// Credentials are a user and their groups.
type Credentials struct {
	UID, GID int
	Groups   []int
}

type callerKey struct{}

// WithCaller returns a context that carries caller.
func WithCaller(ctx context.Context, caller Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, caller)
}

// CallerOf returns the Caller of ctx, or the zero one.
func CallerOf(ctx context.Context) Caller {
	caller, _ := ctx.Value(callerKey{}).(Caller)
	return caller
}
