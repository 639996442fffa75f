package volume

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A culler locks a folder for a moment to see whether it is in use, and an
// owner that was just killed takes a moment to die.
const (
	lockPatience = 500 * time.Millisecond
	lockPoll     = 5 * time.Millisecond
)

var errRetry = errors.New("volume folder was replaced")

// openFolder returns the volume's folder: locked, coherent and with all its fans.
func (v *Volume) openFolder(a *attempt) (*disk.File, error) {
	r := a.root
	name := layout.VolumeName(v.key)
	if err := r.Distrust(); err != nil {
		return nil, err
	}
	for try := 0; ; try++ {
		if err := makeFolders(r, r.Cache, []string{name}); err != nil {
			return nil, err
		}
		dir, err := r.Cache.OpenDir(name)
		if err == nil {
			if err = v.prepare(a, dir, name); err == nil {
				return dir, nil
			}
			dir.Close()
		}
		if try == 3 || !errors.Is(err, errRetry) && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
}

func (v *Volume) prepare(a *attempt, dir *disk.File, name string) error {
	r := a.root
	if err := v.lock(a, dir); err != nil {
		return err
	}
	locked, err := dir.Stat()
	if err != nil {
		return err
	}
	if named, err := r.Cache.StatName(name); err != nil {
		return err
	} else if !named.SameFile(locked) {
		return errRetry // culled while we waited
	}
	defer r.CountGrowth(dir)()
	if err := v.checkCoherency(r, dir); err != nil {
		return err
	}
	if err := dir.SetXattr(layout.OwnerXattr, fmt.Appendf(nil, "%010d", os.Getpid())); err != nil && !disk.IsFull(err) {
		return err
	}
	fans := make([]string, layout.Fans)
	for i := range fans {
		fans[i] = layout.FanName(i)
	}
	return makeFolders(r, dir, fans) // the first commit makes all this durable
}

// leaving replaces the owner's PID while it commits for the last time. umount
// returns before that is done, and the next mount should wait and not be refused.
const leaving = "leaving..."

func (v *Volume) lock(a *attempt, dir *disk.File) error {
	r := a.root
	for start := time.Now(); ; {
		if got, err := dir.TryOwn(); got || err != nil {
			return err
		}
		a.refused.Broadcast()
		raw, _ := dir.Xattr(layout.OwnerXattr) // if it cannot be read, the owner has no name
		if waited := time.Since(start); waited > cachedir.SlowLimit/2 || waited > lockPatience && string(raw) != leaving {
			owner := "another process"
			if pid, err := strconv.Atoi(string(raw)); err == nil {
				owner = "PID " + strconv.Itoa(pid)
			}
			return fmt.Errorf("%w by %s: %q in cache dir %s", ErrBusy, owner, v.key, r.Dir)
		}
		if tasks.Wait(r.Ended(), lockPoll) {
			return cachedir.ErrOutOfService
		}
	}
}

// checkCoherency stamps a new folder, and buries one that holds other data.
func (v *Volume) checkCoherency(r *cachedir.Root, dir *disk.File) error {
	want := store.Label(v.coherency)
	have, err := dir.Xattr(layout.CoherencyXattr)
	if err != nil || bytes.Equal(have, want) {
		return err
	}
	empty := true
	if err := dir.Each(func(string) error { empty = false; return nil }); err != nil {
		return err
	}
	if empty {
		return dir.SetXattr(layout.CoherencyXattr, want)
	}
	if err := v.bury(r); err != nil {
		return err
	}
	return errRetry
}

func (v *Volume) bury(r *cachedir.Root) error {
	if err := r.Bury(r.Cache, layout.VolumeName(v.key)); err != nil {
		return err
	}
	return r.Cache.Sync()
}

func checkOwner(path string, info disk.Info) error {
	if me := os.Geteuid(); me != 0 && int(info.UID) != me {
		return fmt.Errorf("%s belongs to user %d; have that user delete it, or chown all of the cache dir: %w", path, info.UID, cachedir.ErrForeign)
	}
	return cachedir.CheckTrust(path, info)
}

// makeFolders makes those of names that parent lacks or has as something else, within the limits.
func makeFolders(r *cachedir.Root, parent *disk.File, names []string) error {
	var missing []string
	for _, name := range names {
		info, err := parent.StatName(name)
		if err == nil && !info.IsDir() { // a symlink, say, which would stop every call beneath it
			if err = errors.Join(parent.Unlink(name), r.Ledger.RequestRecount()); err == nil {
				err = fs.ErrNotExist
			}
		}
		if err == nil {
			err = checkOwner(parent.Path()+"/"+name, info)
		}
		if errors.Is(err, fs.ErrNotExist) {
			missing = append(missing, name)
		} else if err != nil {
			return err
		}
	}
	if len(missing) == 0 {
		return nil
	}
	count := int64(len(missing))
	change := usage.Change{Settled: usage.Amount{Bytes: (count + 2) * r.BlockSize(), Files: count}}
	if err := r.Reserve(change.Settled, cachedir.CullPatience/2); err != nil {
		return err
	}
	defer func() { r.Record(change) }()
	for _, name := range missing {
		made, err := parent.Mkdir(name)
		var info disk.Info
		if made {
			info, err = parent.StatName(name)
			change.Named = change.Named.Plus(usage.Amount{Bytes: info.Allocated, Files: 1})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
