package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// What Inspect and Verify can find wrong with a blob.
var (
	ErrBad        = errors.New("bad object")
	ErrUnfinished = errors.New("a local write was not finished")
)

// An Inspection is what a blob's xattrs say, read by a process that need not own it.
type Inspection struct {
	Key    string
	Size   int64
	file   *disk.File
	record record
}

// Inspect reads the header and the record of file, which is name in the fan
// folder dir.
func Inspect(dir, file *disk.File, name string) (*Inspection, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	h, err := readHeader(file, info)
	var rec record
	if err == nil {
		rec, _, err = readRecord(file, h, dir, layout.CompanionName(name))
	}
	switch at := locate(rec.key); {
	case errors.Is(err, missError(cachedir.MissDirty)):
		return nil, ErrUnfinished
	case errors.Is(err, missError(cachedir.MissRecord)):
		return nil, fmt.Errorf("%w: its header or record is lost or damaged", ErrBad)
	case err != nil:
		return nil, err
	case at.name != name || at.folder() != path.Base(dir.Path()):
		return nil, fmt.Errorf("%w: it holds the data of another key", ErrBad)
	}
	return &Inspection{rec.key, h.size, file, rec}, nil
}

// Verify compares each granule with its hash, and tells read of the bytes.
func (in *Inspection) Verify(ctx context.Context, read func(bytes int64)) error {
	buf := buffer.Get(Granule)
	defer buf.Release()
	for i, g := range in.record.granules.all() {
		start, end := span(i, in.Size)
		switch err := in.file.Read(buf.Bytes[:end-start], start); {
		case ctx.Err() != nil:
			return ctx.Err()
		case disk.IsExhausted(err):
			return err
		case err != nil:
			return fmt.Errorf("%w: %w", ErrBad, err)
		case xxhash.Sum64(buf.Bytes[:end-start]) != g.hash:
			return fmt.Errorf("%w: bytes %d to %d do not match their hash", ErrBad, start, end)
		}
		read(end - start)
	}
	return nil
}

// EachKey calls fn with the key of each blob, and perhaps twice with that of an open one.
func (v *VolumeDir) EachKey(fn func(key string) error) error {
	v.mu.Lock()
	open := slices.Collect(maps.Keys(v.open)) // some have no name on disk yet
	v.mu.Unlock()
	for _, key := range open {
		if err := fn(key); err != nil {
			return err
		}
	}
	for fan := range layout.Fans {
		dir, err := v.folder.OpenDir(layout.FanName(fan))
		if err == nil {
			err = dir.Each(func(name string) error {
				if key, ok := keyOf(dir, name); ok {
					return fn(key)
				}
				return nil
			})
			dir.Close()
		}
		if err = ignoreMissing(err); err != nil {
			return err
		}
	}
	return nil
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func keyOf(dir *disk.File, name string) (key string, ok bool) {
	if key, ok = layout.KeyOf(name); ok || name[0] != 'T' {
		return key, ok
	}
	file, err := dir.Open(name, unix.O_RDONLY)
	if err != nil {
		return "", false
	}
	defer file.Close()
	inspection, err := Inspect(dir, file, name)
	if err != nil {
		return "", false
	}
	return inspection.Key, true
}

// Cached returns how many bytes of one version of an object are cached. Unlike a
// look-up, it discards nothing and does not count as a use.
func (v *VolumeDir) Cached(key, aux string, size int64) (cached int64, _ error) {
	want := header{size: size, aux: aux}
	b, err := v.findOpen(key, want)
	if b != nil {
		defer b.Release()
		return b.held(), nil
	} else if err == nil && v.deletes.get(key) == nil {
		cached, err = v.heldOnDisk(locate(key), want)
	}
	if _, ok := errors.AsType[missError](err); ok {
		return 0, nil
	}
	return cached, err
}

func (b *Blob) held() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.invalid {
		return 0
	}
	return b.granules.held(b.header)
}

// heldOnDisk reads no companion, unless the blob has been touched since its index was written.
func (v *VolumeDir) heldOnDisk(at location, want header) (int64, error) {
	file, info, h, err := v.openVersion(at, want, unix.O_RDONLY)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	raw, err := file.Xattr(layout.RecordXattr)
	if err != nil {
		return 0, err
	}
	if st, rest, err := decodeStub(raw); err == nil && st.where == recordCompanion {
		x, err := decodeIndex(rest, h, st.edition)
		if other, statErr := v.folder.StatName(at.companion()); err == nil && statErr == nil && x.seal == sealOf(info) && other.Size >= x.length {
			return x.held, nil
		}
	}
	b, err := v.blobIn(file, info, at, h)
	if err != nil {
		return 0, err
	}
	return b.held(), nil
}
