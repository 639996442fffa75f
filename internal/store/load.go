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

// readRecord reads the record of file; companionPath is a path in dir.
func readRecord(file *disk.File, h header, dir *disk.File, companionPath string) (rec record, onDisk stored, _ error) {
	raw, err := file.Xattr(layout.RecordXattr)
	if err != nil {
		return rec, onDisk, err
	}
	onDisk.header = h
	onDisk.stub, raw, err = decodeStub(raw)
	if err == nil && onDisk.stub.where == recordInline {
		rec, err = decodeRecord(raw, h, onDisk.stub.edition)
	} else if err == nil {
		var content []byte
		if content, err = readCompanion(dir, companionPath, maxCompanion(h.size)); err == nil {
			rec, onDisk.companion, err = decodeCompanion(content, h, onDisk.stub, raw)
		}
	}
	if errors.Is(err, errDamaged) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.ErrUnexpectedEOF) || isForeign(err) {
		err = missError(cachedir.MissRecord)
	}
	return rec, onDisk, err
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

// openVersion opens the blob at a place, if its header is that of the version that want describes.
func (v *VolumeDir) openVersion(at location, want header, flags int) (*disk.File, disk.Info, header, error) {
	file, info, err := openInUse(v.folder, at.path(), flags)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, info, want, missError(cachedir.MissAbsent)
	case isForeign(err):
		return nil, info, want, missError(cachedir.MissRecord)
	case err != nil:
		return nil, info, want, err
	}
	h, err := readHeader(file, info)
	if err == nil && cachedir.CheckTrust("", info) != nil {
		err = missError(cachedir.MissRecord)
	} else if err == nil {
		err = h.matches(want)
	}
	if err != nil {
		file.Close()
		return nil, info, want, err
	}
	return file, info, h, nil
}

// load opens the blob at a place if it is the version that want describes.
func (v *VolumeDir) load(at location, want header) (*Blob, error) {
	flags := unix.O_RDWR
	if v.root.IsOverlay() {
		if info, err := v.folder.StatName(at.path()); err == nil && v.root.InLowerLayer(info) {
			flags = unix.O_RDONLY
		}
	}
	file, info, h, err := v.openVersion(at, want, flags)
	if err != nil {
		return nil, err
	}
	b, err := v.blobIn(file, info, at, h)
	if err == nil {
		b.readOnly = flags == unix.O_RDONLY
		err = b.distrustHoles()
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	return b, nil
}

// blobIn returns the blob that file holds.
func (v *VolumeDir) blobIn(file *disk.File, info disk.Info, at location, h header) (*Blob, error) {
	rec, onDisk, err := readRecord(file, h, v.folder, at.companion())
	if err != nil {
		return nil, err
	}
	if rec.key != at.key { // two long keys with one hash, or a blob put here by hand
		return nil, missError(cachedir.MissRecord)
	}
	b := v.newBlob(at, h)
	b.file, b.granules, b.edition, b.seal = file, rec.granules, onDisk.stub.edition, sealOf(info)
	b.onDisk, b.recency.stamp = onDisk, Stamp(info.Atime)
	b.account.bytes.Store(info.Allocated)
	b.account.named = true
	if rec.seal != b.seal {
		b.distrustLocked()
	}
	return b, nil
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
