package vfs

import (
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// numbersPause is how often changed inode numbers are saved, and so how much of
// them a crash loses.
const numbersPause = 30 * time.Second

// keepNumbers loads the inode numbers that the last mount has left in the volume,
// and saves them until the mount ends. Trouble with the cache costs only them.
func (fs *FS) keepNumbers() {
	fs.tree.LoadNumbers(fs.Contents.Numbers(nametree.MaxSavedNumbers))
	fs.work.Go(func() {
		var since uint64
		for ended := false; !ended; {
			ended = tasks.Wait(fs.running.Done(), numbersPause)
			// They are culled like any object, so the last save is made even without a change.
			if saved, changes := fs.tree.SaveNumbers(since, ended); saved != nil || changes != since {
				if err := fs.Contents.SaveNumbers(saved); err != nil {
					fs.Log.Debug("inode numbers were not saved", "cause", err)
				} else {
					since = changes
				}
			}
		}
	})
}
