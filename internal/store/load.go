package store

import (
	"errors"
	"io"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// A missError is the reason why a blob on disk cannot be used.
type missError cachedir.Reason

func (u missError) Error() string { return "blob is unusable: " + cachedir.Reason(u).String() }

// openInUse opens the file at path and marks it in use. If there is none, or a
// culler was first, the error is an fs.ErrNotExist.
func openInUse(dir *disk.File, path string, flags int) (*disk.File, disk.Info, error) {
	file, err := dir.Open(path, flags)
	if err != nil {
		return nil, disk.Info{}, err
	}
	var info disk.Info
	if err = file.Share(); err == nil {
		info, err = file.Stat()
	}
	if err == nil && !info.Linked {
		err = fs.ErrNotExist
	}
	if err != nil {
		file.Close()
		return nil, disk.Info{}, err
	}
	return file, info, nil
}

// isForeign reports whether err, from an open, means that the name is taken
// by something that we did not put there.
func isForeign(err error) bool {
	return errors.Is(err, unix.ELOOP) || errors.Is(err, unix.EISDIR) || errors.Is(err, unix.ENXIO) ||
		errors.Is(err, unix.EACCES)
}

func readHeader(file *disk.File, info disk.Info) (header, error) {
	if !info.IsRegular() {
		return header{}, missError(cachedir.MissRecord)
	}
	raw, err := file.Xattr(layout.CoherencyXattr)
	if err != nil {
		return header{}, err
	}
	h, err := decodeHeader(raw)
	switch {
	case err == nil && h.dirty:
		return header{}, missError(cachedir.MissDirty)
	case err != nil || h.size != info.Size:
		return header{}, missError(cachedir.MissRecord)
	}
	return h, nil
}

// readRecord reads the record of file; companion is a path in dir.
func readRecord(file *disk.File, h header, dir *disk.File, companion string) (stub, record, error) {
	raw, err := file.Xattr(layout.RecordXattr)
	if err != nil {
		return stub{}, record{}, err
	}
	st, body, err := decodeStub(raw)
	if err == nil && st.where == recordCompanion {
		body, err = readCompanion(dir, companion, maxRecord(h.size))
	}
	var rec record
	if err == nil {
		rec, err = decodeRecord(body, h, st.edition)
	}
	if errors.Is(err, errDamaged) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.ErrUnexpectedEOF) || isForeign(err) {
		err = missError(cachedir.MissRecord)
	}
	return st, rec, err
}

func readCompanion(dir *disk.File, path string, limit int64) ([]byte, error) {
	file, err := dir.Open(path, unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if !info.IsRegular() || info.Size > limit {
		return nil, errDamaged
	}
	body := make([]byte, info.Size)
	return body, file.Read(body, 0)
}

// load opens the blob at a place if it is the version that want describes.
func (v *VolumeDir) load(at location, want header) (_ *Blob, err error) {
	file, info, err := openInUse(v.folder, at.path(), unix.O_RDWR)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, missError(cachedir.MissAbsent)
	case isForeign(err):
		return nil, missError(cachedir.MissRecord)
	case err != nil:
		return nil, err
	}
	defer func() {
		if err != nil {
			file.Close()
		}
	}()
	h, err := readHeader(file, info)
	if err == nil {
		err = h.matches(want)
	}
	if err != nil {
		return nil, err
	}
	st, rec, err := readRecord(file, h, v.folder, at.companion())
	if err != nil {
		return nil, err
	}
	if rec.key != at.key { // two long keys with one hash, or a blob put here by hand
		return nil, missError(cachedir.MissRecord)
	}
	b := v.newBlob(at, h)
	b.file, b.granules, b.edition, b.seal = file, rec.granules, st.edition, rec.seal
	b.onDisk = stored{h, st}
	b.account.bytes, b.account.named = info.Allocated, true
	if rec.seal != sealOf(info) {
		b.distrustLocked()
		return b, nil
	}
	return b, b.distrustHoles()
}

func (h header) matches(want header) error {
	switch {
	case h.dirty:
		return missError(cachedir.MissDirty)
	case h.size != want.size:
		return missError(cachedir.MissSize)
	case h.aux != want.aux:
		return missError(cachedir.MissAux)
	}
	return nil
}
