package mount

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// VolumeKey returns the volume that a source gets unless --volume names one.
func VolumeKey(info source.Info) string {
	readable := strings.Map(func(r rune) rune {
		if r <= ' ' || r > '~' || r == '/' {
			return ';'
		}
		return r
	}, info.Name)
	return fmt.Sprintf("%s,%016x", readable[:min(len(readable), 200)], xxhash.Sum64String(info.Identity+"\x00"+info.Place))
}

func acquireVolume(c *cache.Cache, key string, info source.Info) (*volume.Volume, error) {
	if key == "" {
		key = VolumeKey(info)
	}
	coherency := info.Identity
	if len(coherency) > volume.MaxCoherency {
		coherency = strconv.FormatUint(xxhash.Sum64String(coherency), 16) + coherency[:volume.MaxCoherency-16]
	}
	v, err := volume.Acquire(c, key, []byte(coherency))
	if errors.Is(err, volume.ErrBusy) {
		err = fmt.Errorf("%w; for a second mount of this source, give it its own --volume NAME", err)
	}
	return v, err
}
