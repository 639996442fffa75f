package usage

import (
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
)

// lockPatience is how long the page may be locked before its holder is taken to be
// stopped. A transaction takes microseconds.
const lockPatience = time.Second

// A pageLock is the lock on the page. Nothing can take it from a process that was stopped
// while it held it, so the others then agree on the next of a row of bytes instead. When
// that process goes on, changes can be lost for a moment, which calls for a recount.
type pageLock struct {
	file    *disk.File
	level   int // how many bytes of the row were passed over the last time
	takenAt time.Time
	// wasShared says that another process may have changed the page beside us.
	wasShared bool
}

func (l *pageLock) offset(level int) int64 { return int64(level) * slotLock(MaxProcesses) }

func (l *pageLock) take() error {
	for level := 0; ; level++ {
		patience := lockPatience
		if level < l.level {
			patience = 0
		}
		got, err := disk.Poll(patience, func() (bool, error) { return l.file.TryLockByte(l.offset(level)) })
		if got {
			l.wasShared, l.level, l.takenAt = l.wasShared || level < l.level, level, time.Now()
		}
		if got || err != nil {
			return err
		}
	}
}

func (l *pageLock) release() error {
	l.wasShared = l.wasShared || time.Since(l.takenAt) >= lockPatience
	return l.file.UnlockByte(l.offset(l.level))
}
