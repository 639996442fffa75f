package vfs

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// Our descriptors at the source outlast a program's close by a moment, and a contested look-up keeps one.
// On a source that holds names, those must neither lead an open to an old file nor be in a rename's way.

// lingerPatience is how long a rename waits for them.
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

// pastLingering repeats a rename that may have been refused for their sake.
func (fs *FS) pastLingering(rename func() error) error {
	for pause := hiddenPoll; ; pause *= 2 {
		err := rename()
		if !fs.info.HoldsNames || !errors.Is(err, unix.EACCES) && !errors.Is(err, unix.EBUSY) || pause > lingerPatience/2 {
			return err
		}
		fs.proven.clear()
		time.Sleep(pause)
	}
}
