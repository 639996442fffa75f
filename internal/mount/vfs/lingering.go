package vfs

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// Our descriptors at the source outlast a program's close by a moment, and a contested look-up keeps one.
// On a source that holds names, those must neither lead an open to an old file nor be in a rename's way.

// lingerPatience is how long they are taken to last.
const lingerPatience = time.Second

// letGo ends those that n has, which may be nil.
func (fs *FS) letGo(n *Node) {
	if n == nil || !fs.info.HoldsNames {
		return
	}
	if release := fs.proven.take(n); release != nil {
		release()
	}
	n.file.AwaitClosed()
}

// repeatWhile repeats change, with growing pauses that come to about patience, while blocked blames them for its error.
func repeatWhile(patience time.Duration, change func() error, blocked func(error) bool) error {
	for pause := 5 * time.Millisecond; ; pause *= 2 {
		if err := change(); pause > patience/2 || !blocked(err) {
			return err
		}
		time.Sleep(pause)
	}
}

// renamePastLingering repeats a rename that may have been refused for their sake.
func (fs *FS) renamePastLingering(rename func() error) error {
	return repeatWhile(lingerPatience, rename, func(err error) bool {
		blocked := fs.info.HoldsNames && (errors.Is(err, unix.EACCES) || errors.Is(err, unix.EBUSY))
		if blocked {
			fs.proven.clear()
		}
		return blocked
	})
}

// rmdirPastLingering repeats an rmdir. While they last, a file that NFS or sshfs has hidden keeps its folder from being empty.
func (fs *FS) rmdirPastLingering(rmdir func() error) error {
	return repeatWhile(lingerPatience/8, rmdir, func(err error) bool {
		// SFTP has no error for a folder that is not empty.
		return (errors.Is(err, unix.ENOTEMPTY) || errors.Is(err, unix.EPERM)) && time.Since(time.Unix(0, fs.lastHidden.Load())) <= lingerPatience
	})
}
