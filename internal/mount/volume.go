package mount

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/fscache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// VolumeKey returns the volume that a source gets unless --volume names one.
func VolumeKey(info source.Info) string { return volumeKey(info, info.Identity) }

func volumeKey(info source.Info, identity string) string {
	readable := strings.Map(func(r rune) rune {
		if r <= ' ' || r > '~' || r == '/' {
			return ';'
		}
		return r
	}, info.Name)
	return fmt.Sprintf("%s,%016x", readable[:min(len(readable), 200)], xxhash.Sum64String(identity+"\x00"+info.Place))
}

func coherencyOf(identity string) string {
	if len(identity) > volume.MaxCoherency {
		return strconv.FormatUint(xxhash.Sum64String(identity), 16) + identity[:volume.MaxCoherency-16]
	}
	return identity
}

// chooseVolume returns the key of the source's volume. One that an earlier release has filled
// passes to the first source that it could be of, and stays that one's.
func chooseVolume(cfg Config, info source.Info) string {
	if info.FormerIdentity != "" {
		former := cmp.Or(cfg.Volume, volumeKey(info, info.FormerIdentity))
		if store.Relabel(cfg.Cache.Dir, former, coherencyOf(info.FormerIdentity), coherencyOf(info.Identity)) {
			return former
		}
	}
	return cmp.Or(cfg.Volume, VolumeKey(info))
}

func openClient(cfg Config) (*fscache.Client, error) {
	info := cfg.Source.Info()
	client, err := fscache.Open(fscache.Config{Cache: cfg.Cache, Volume: chooseVolume(cfg, info), Coherency: []byte(coherencyOf(info.Identity))})
	if err == nil { // a slow disk may not have shown another owner yet
		ctx, cancel := context.WithTimeout(context.Background(), cachedir.StallLimit)
		defer cancel()
		if busy := client.Volume().Wait(ctx); errors.Is(busy, volume.ErrBusy) {
			client, err = nil, errors.Join(busy, client.Close())
		}
	}
	if errors.Is(err, volume.ErrBusy) {
		err = fmt.Errorf("%w; for a second mount of this source, give it its own --volume NAME", err)
	}
	return client, err
}
