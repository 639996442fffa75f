// Package verify checks every object of a cache against its hashes, beside
// whatever processes use the cache.
package verify

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// A Result counts the objects by what became of them.
type Result struct {
	Good, Bad int64
	// Unfinished objects were being written when their process died. They are
	// removed like the bad, but are no sign of damage.
	Unfinished int64
	// Changing objects were being written by a process that still runs.
	Changing int64
	Bytes    int64
}

// Hooks hear of a run. They are not called concurrently, except Read.
type Hooks struct {
	Read func(bytes int64)
	Bad  func(path, key string, cause error)
}

// Run checks the cache, and removes the bad objects.
func Run(ctx context.Context, r *cachedir.Root, hooks Hooks) (Result, error) {
	var mu sync.Mutex
	var result Result
	var bytes atomic.Int64
	_, err := store.Walk(ctx, r.Cache, "", func(dir *disk.File, in *store.FoundFolder, name string, _ disk.Info) error {
		if name[0] == 'S' { // a companion is checked with its blob
			return nil
		}
		c := check{root: r, dir: dir, name: name}
		verdict := c.run(ctx, func(n int64) {
			bytes.Add(n)
			hooks.Read(n)
		})
		mu.Lock()
		defer mu.Unlock()
		switch {
		case verdict == nil:
			result.Good++
		case errors.Is(verdict, errChanging):
			result.Changing++
		case errors.Is(verdict, store.ErrUnfinished):
			result.Unfinished++
		case errors.Is(verdict, store.ErrBad):
			result.Bad++
			hooks.Bad(layout.CacheDir+"/"+in.Path+"/"+name, c.key, verdict)
		case !errors.Is(verdict, fs.ErrNotExist): // or else it was culled meanwhile
			return verdict
		}
		return nil
	})
	result.Bytes = bytes.Load()
	return result, err
}

var errChanging = errors.New("object is being changed")

// settleTime is longer than the steps of one commit are apart.
const settleTime = 3 * time.Second

type check struct {
	root      *cachedir.Root
	dir       *disk.File
	name, key string
}

func (c *check) run(ctx context.Context, read func(int64)) error {
	file, err := c.dir.Open(c.name, unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer file.Close()
	// No lock is held for this, so that a long check keeps no mount waiting.
	before, verdict := c.look(ctx, file, read)
	if !errors.Is(verdict, store.ErrBad) && !errors.Is(verdict, store.ErrUnfinished) {
		return verdict
	}
	alone, err := file.TryOwn()
	if err != nil {
		return err
	}
	if !alone && errors.Is(verdict, store.ErrBad) {
		time.Sleep(settleTime)
		_, verdict = c.look(ctx, file, func(int64) {})
	}
	now, err := c.dir.StatName(c.name)
	switch {
	case err != nil:
		return err
	case !now.SameFile(before) || now.Ctime != before.Ctime, !alone && errors.Is(verdict, store.ErrUnfinished):
		return errChanging
	case alone:
		return firstOf(store.Remove(c.root, c.dir, file, c.name, now), verdict)
	case !errors.Is(verdict, store.ErrBad):
		return verdict
	}
	// Its user notices the broken seal at the next read, and lets go of it.
	if err := file.SetTimes(time.Time{}, time.Now()); err != nil {
		return err
	}
	return firstOf(errors.Join(store.Remove(c.root, c.dir, file, c.name, now), c.root.Ledger.RequestRecount()), verdict)
}

func firstOf(failure, verdict error) error {
	if failure != nil {
		return failure
	}
	return verdict
}

func (c *check) look(ctx context.Context, file *disk.File, read func(int64)) (disk.Info, error) {
	before, err := file.Stat()
	if err != nil {
		return before, err
	}
	snapshot, err := store.Inspect(c.dir, file, c.name)
	if err != nil {
		return before, err
	}
	c.key = snapshot.Key
	return before, snapshot.Verify(ctx, read)
}
