package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// A record that no xattr can hold is in a companion file. A commit appends its changes to
// that, and then has the record xattr vouch for the longer file. So it writes in proportion
// to what has changed, and a crash leaves the last commit in force.

// companionSlack is how much a companion may outgrow twice its record before it is written anew.
const companionSlack = 64 << 10

// An index is the rest of the record xattr of a blob that has a companion.
type index struct {
	seal         seal   // in place of the record's own
	base, length int64  // where the record ends, and the changes after it
	sum          uint64 // xxhash64 of those length bytes
	held         int64  // what Cached is to say, so that it need not read them
}

func (x index) encode(h header, edition uint64) []byte {
	var b []byte
	for _, field := range []uint64{x.seal.ino, uint64(x.seal.mtime), uint64(x.base), uint64(x.length), x.sum, uint64(x.held)} {
		b = binary.BigEndian.AppendUint64(b, field)
	}
	return slices.Concat(stub{recordCompanion, edition}.encode(), b, binary.BigEndian.AppendUint64(nil, checksum(b, h, edition)))
}

// decodeIndex takes what follows the stub.
func decodeIndex(b []byte, h header, edition uint64) (index, error) {
	b, err := checked(b, h, edition)
	if err != nil || len(b) != 6*8 {
		return index{}, errDamaged
	}
	field := func(i int) int64 { return int64(binary.BigEndian.Uint64(b[8*i:])) }
	x := index{seal{uint64(field(0)), field(1)}, field(2), field(3), uint64(field(4)), field(5)}
	if x.base < checksumSize || x.length < x.base || x.held < 0 || x.held > h.size {
		return index{}, errDamaged
	}
	return x, nil
}

// A companion is what is known of a blob's companion file. The zero value is none.
type companion struct {
	index
	digest xxhash.Digest // that gives sum, ready for more
	// indexed says that the record xattr has this index. If not, the file counts only
	// as long as it ends with its record's checksum.
	indexed bool
}

// extended returns c with more bytes at its end.
func (c companion) extended(more []byte) companion {
	if c.length == 0 {
		c.digest.Reset()
		c.base = int64(len(more))
	}
	_, _ = c.digest.Write(more) // never fails
	c.length, c.sum = c.length+int64(len(more)), c.digest.Sum64()
	return c
}

// takes reports whether size bytes of changes had better be appended than the record of table written anew.
func (c companion) takes(size int, table *granules) bool {
	return c.length > 0 && c.length+int64(size) <= max(2*8*table.stored(), min(2*c.base, 2*maxRecord(table.stored())))+companionSlack
}

// maxCompanion is the size of the largest companion of an object, with what a crash may have left at its end.
func maxCompanion(size int64) int64 { return 3*maxRecord(granulesIn(size)) + companionSlack }

// decodeCompanion returns the record in content. rest is what follows the stub.
func decodeCompanion(content []byte, h header, st stub, rest []byte) (record, companion, error) {
	x, err := decodeIndex(rest, h, st.edition)
	if st.where == recordCompanion && err == nil && x.length <= int64(len(content)) {
		if c := new(companion).extended(content[:x.length]); c.sum == x.sum {
			rec, err := parseRecord(content[:x.base-checksumSize], content[x.base:x.length], h)
			rec.seal, c.index, c.indexed = x.seal, x, true
			return rec, c, err
		}
	}
	// It is of version 1, or has been written anew and a crash has kept the index from following.
	rec, err := decodeRecord(content, h, st.edition)
	c := new(companion).extended(content)
	c.seal, c.held = rec.seal, rec.granules.held(h)
	return rec, c, err
}

// errCompanionLost means that a companion is no longer as it was written.
var errCompanionLost = fmt.Errorf("its companion is gone: %w", ErrSuperseded)

// appendCompanion durably adds changes to the companion at path in dir, whose blob is
// file with the xattrs was. They count once the index of the result is written.
func appendCompanion(r *cachedir.Root, dir *disk.File, path string, file *disk.File, was stored, changes []byte) (companion, error) {
	c := was.companion
	if len(changes) == 0 {
		return c, nil
	}
	if !c.indexed {
		if err := errors.Join(file.SetXattr(layout.RecordXattr, c.encode(was.header, was.stub.edition)), file.Sync()); err != nil {
			return c, err
		}
	}
	out, err := dir.Open(path, unix.O_RDWR)
	if errors.Is(err, fs.ErrNotExist) || isForeign(err) {
		return c, errCompanionLost
	} else if err != nil {
		return c, err
	}
	defer out.Close()
	before, err := out.Stat()
	if err != nil {
		return c, err
	} else if !before.IsRegular() || before.Size < c.length {
		return c, errCompanionLost
	}
	if err = out.Write(changes, c.length); err == nil {
		err = out.SyncData()
	}
	after, statErr := out.Stat()
	if statErr == nil {
		r.Record(usage.Change{Named: usage.Amount{Bytes: after.Allocated - before.Allocated}})
	}
	return c.extended(changes), errors.Join(err, statErr)
}
