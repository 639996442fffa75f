package sftp

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// errFailure stands for the one status that version 3 of the protocol has for
// most errors. It stays unless the caller can work out a better one.
const errFailure = unix.EIO

// errnos has the codes of later versions too, which some servers send.
var errnos = map[wire.Code]unix.Errno{
	wire.NoSuchFile: unix.ENOENT, wire.PermissionDenied: unix.EACCES, wire.BadMessage: unix.EINVAL, wire.Unsupported: unix.EOPNOTSUPP,
	10: unix.ENOENT, 11: unix.EEXIST, 12: unix.EROFS, 14: unix.ENOSPC, 15: unix.EDQUOT, 18: unix.ENOTEMPTY, 19: unix.ENOTDIR, 24: unix.EISDIR,
}

// named are the errors that we know by their text in a server's message.
var named = []unix.Errno{unix.ENOSPC, unix.EDQUOT, unix.EFBIG, unix.EROFS, unix.EEXIST, unix.ENOTEMPTY, unix.EISDIR, unix.ENOTDIR, unix.EXDEV, unix.ENAMETOOLONG}

// errnoOf gives an error of package wire its errno, and passes any other on.
func errnoOf(err error) error {
	if errors.Is(err, wire.ErrLost) {
		return errCutOff
	} else if _, ok := errors.AsType[*wire.Violation](err); ok {
		return source.Fail(unix.EPROTO, "the server breaks the protocol: %v", err)
	}
	status, ok := errors.AsType[*wire.Status](err)
	if !ok {
		return err
	} else if errno, ok := errnos[status.Code]; ok {
		return errno
	}
	for _, errno := range named {
		if strings.HasSuffix(strings.ToLower(status.Message), errno.Error()) {
			return errno
		}
	}
	return source.Fail(errFailure, "%v", status)
}

// about puts a path on the reason that err may have.
func about(doing, path string, err error) error {
	if _, ok := errors.AsType[*source.Failure](err); ok && !errors.Is(err, source.ErrAway) {
		return fmt.Errorf("%s %s: %w", doing, path, err)
	}
	return err
}
