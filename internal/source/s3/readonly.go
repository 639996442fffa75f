package s3

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// readOnly refuses every change.
type readOnly struct{}

func (readOnly) SetAttr(context.Context, source.Change) error         { return unix.EROFS }
func (readOnly) Setxattr(context.Context, string, []byte, int) error  { return unix.EROFS }
func (readOnly) Removexattr(context.Context, string) error            { return unix.EROFS }
func (readOnly) Mkdir(context.Context, string, uint32) error          { return unix.EROFS }
func (readOnly) Mknod(context.Context, string, uint32, uint32) error  { return unix.EROFS }
func (readOnly) Symlink(context.Context, string, string) error        { return unix.EROFS }
func (readOnly) Link(context.Context, string, source.Object) error    { return unix.EROFS }
func (readOnly) Unlink(context.Context, string) error                 { return unix.EROFS }
func (readOnly) Rmdir(context.Context, string) error                  { return unix.EROFS }
func (readOnly) Allocate(context.Context, uint32, int64, int64) error { return unix.EROFS }
func (readOnly) WriteAt(context.Context, []byte, int64) (int, error)  { return 0, unix.EROFS }
func (readOnly) Append(context.Context, []byte) (int, int64, error)   { return 0, 0, unix.EROFS }
func (readOnly) Flush(context.Context) error                          { return nil }
func (readOnly) Sync(context.Context, bool) error                     { return nil }

func (readOnly) Create(context.Context, string, int, uint32) (source.File, error) {
	return nil, unix.EROFS
}

func (readOnly) Rename(context.Context, string, source.Object, string, uint32) error {
	return unix.EROFS
}
