package blob

import (
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/root"
)

// What Inspect and Verify can find wrong with a blob.
var (
	ErrBad        = errors.New("bad object")
	ErrUnfinished = errors.New("a local write was not finished")
)

// A Snapshot is what a blob's xattrs say, read by a process that need not own it.
type Snapshot struct {
	Key    string
	Size   int64
	file   *disk.File
	record record
}

// Inspect reads the header and the record of file, which is name in the fan
// folder dir.
func Inspect(dir, file *disk.File, name string) (*Snapshot, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	h, err := readHeader(file, info)
	var rec record
	if err == nil {
		_, rec, err = readRecord(file, h, dir, layout.CompanionName(name))
	}
	switch at := placeOf(rec.key); {
	case errors.Is(err, unfit(root.MissDirty)):
		return nil, ErrUnfinished
	case errors.Is(err, unfit(root.MissRecord)):
		return nil, fmt.Errorf("%w: its header or record is lost or damaged", ErrBad)
	case err != nil:
		return nil, err
	case at.name != name || at.folder() != path.Base(dir.Path()):
		return nil, fmt.Errorf("%w: it holds the data of another key", ErrBad)
	}
	return &Snapshot{rec.key, h.size, file, rec}, nil
}

// Verify compares each granule with its hash, and tells read of the bytes.
func (s *Snapshot) Verify(ctx context.Context, read func(bytes int64)) error {
	buf := buffer.Get(Granule)
	defer buf.Release()
	for i, g := range s.record.granules.all() {
		start, end := span(i, s.Size)
		switch err := s.file.Read(buf.Bytes[:end-start], start); {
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
