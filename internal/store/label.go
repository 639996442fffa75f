package store

import (
	"bytes"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// Label returns the xattr of a volume that has some coherency data.
func Label(coherency string) []byte { return []byte("\x00\x00\x00\x00" + coherency) }

// Relabel gives the volume called key, in the cache in dir, the coherency data to if it has from.
// It reports whether the volume has to now. One that is in use, or on a disk that fails, stays as it is.
func Relabel(dir, key, from, to string) bool {
	done := make(chan bool, 1)
	go func() { done <- relabel(dir, key, from, to) }()
	select {
	case has := <-done:
		return has
	case <-time.After(cachedir.StallLimit):
		return false
	}
}

func relabel(dir, key, from, to string) bool {
	top, err := cachedir.OpenExisting(dir)
	if err != nil {
		return false
	}
	defer top.Close()
	folder, err := top.OpenDir(layout.CacheDir + "/" + layout.VolumeName(key))
	if err != nil {
		return false
	}
	defer folder.Close()
	if have, _ := folder.Xattr(layout.CoherencyXattr); !bytes.Equal(have, Label(from)) {
		return bytes.Equal(have, Label(to))
	}
	got, _ := disk.Poll(cachedir.StallLimit/2, folder.TryOwn) // the last mount may be finishing
	return got && folder.SetXattr(layout.CoherencyXattr, Label(to)) == nil
}
