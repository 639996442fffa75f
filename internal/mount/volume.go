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
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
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

func openClient(cfg Config) (*fscache.Client, error) {
	info := cfg.Source.Info()
	coherency := info.Identity
	if len(coherency) > volume.MaxCoherency {
		coherency = strconv.FormatUint(xxhash.Sum64String(coherency), 16) + coherency[:volume.MaxCoherency-16]
	}
	client, err := fscache.Open(fscache.Config{Cache: cfg.Cache, Volume: cmp.Or(cfg.Volume, VolumeKey(info)), Coherency: []byte(coherency)})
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
