package store

import (
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// Remove deletes the blob name in dir, and its companion. It is for a process that need
// not own the volume. The caller has the blob open as file, which Remove closes: only
// then is its space free, and may the ledger give that to a writer.
func Remove(r *cachedir.Root, dir, file *disk.File, name string, info disk.Info) error {
	var freed usage.Amount
	companion := layout.CompanionName(name)
	if other, err := dir.StatName(companion); err == nil && dir.Unlink(companion) == nil {
		freed = usage.Amount{Bytes: other.Allocated, Files: 1}
	}
	err := dir.Unlink(name)
	if file.Close(); err == nil {
		freed = freed.Plus(usage.Amount{Bytes: info.Allocated, Files: 1})
	}
	r.Record(usage.Change{Named: usage.Amount{}.Minus(freed)})
	return err
}
