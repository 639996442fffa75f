package store

import (
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// Remove deletes a blob that the caller has locked, and its companion. It is for a
// process that need not own the volume.
func Remove(r *cachedir.Root, dir *disk.File, name string, info disk.Info) error {
	var freed usage.Amount
	defer func() { r.Record(usage.Change{Named: usage.Amount{}.Minus(freed)}) }()
	companion := layout.CompanionName(name)
	if other, err := dir.StatName(companion); err == nil && dir.Unlink(companion) == nil {
		freed = usage.Amount{Bytes: other.Allocated, Files: 1}
	}
	if err := dir.Unlink(name); err != nil {
		return err
	}
	freed = freed.Plus(usage.Amount{Bytes: info.Allocated, Files: 1})
	return nil
}
