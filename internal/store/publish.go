package store

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// maxInline is the largest record to try in an xattr. ext4 gives all of a
// file's xattrs one block.
const maxInline = 3000

// writeMetadata takes the xattrs, the name and the companion from was to the draft.
func (d *draft) writeMetadata(was stored, sealed seal) (now stored, err error) {
	now = stored{header: d.header, stub: stub{recordCompanion, d.edition}}
	var record []byte
	if d.record == nil {
		now.companion, err = appendCompanion(d.blob.volume.root, d.blob.volume.folder, d.location.companion(), d.file, was, d.changedRuns)
	} else {
		record = finishRecord(d.record, sealed, d.header, d.edition)
		now.companion = now.companion.extended(record)
	}
	now.companion.seal, now.companion.held, now.companion.indexed = sealed, d.held, true
	named := was.stub != stub{}
	if err == nil && (!named || was.header != d.header) {
		err = d.file.SetXattr(layout.CoherencyXattr, d.header.encode())
	}
	if err != nil {
		return now, err
	}
	writeIndex := func() error { return d.file.SetXattr(layout.RecordXattr, now.companion.encode(d.header, d.edition)) }
	writeRecord := func() error { return d.writeCompanion(record) }
	if record == nil {
		return now, writeIndex()
	}
	if len(record) <= maxInline && was.stub.where <= recordInline {
		inline := stored{header: d.header, stub: stub{recordInline, d.edition}}
		err = d.file.SetXattr(layout.RecordXattr, append(inline.stub.encode(), record...))
		if err == nil && !named {
			return inline, d.link()
		} else if !disk.IsFull(err) && !errors.Is(err, unix.E2BIG) && !errors.Is(err, unix.ERANGE) {
			return inline, err
		}
	}
	if !named { // the companion comes last, so that it is never an orphan
		return now, inTurn(writeIndex, d.link, writeRecord)
	}
	return now, inTurn(writeRecord, writeIndex) // it comes first, so that the blob is never without a record
}

// inTurn runs steps until one fails.
func inTurn(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// addName runs add, which adds a name to the blob's fan folder, unless the blob
// has been invalidated.
func (d *draft) addName(add func() error) error {
	v := d.blob.volume
	v.fans[d.location.fan].Lock()
	defer v.fans[d.location.fan].Unlock()
	if !d.blob.Usable() {
		return ErrSuperseded
	}
	return v.countGrowth(d.location, add)
}

func (d *draft) link() error {
	v := d.blob.volume
	return d.addName(func() (err error) {
		if d.blob.replaces {
			err = v.linkOver(d.file, d.location)
		} else {
			err = v.link(d.file, d.location.path())
		}
		if err == nil {
			d.blob.account.linked(v.root)
		}
		return err
	})
}

// writeCompanion replaces the companion in one step.
func (d *draft) writeCompanion(record []byte) error {
	v, at := d.blob.volume, d.location
	file, err := v.temp(at)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := errors.Join(file.Share(), file.Write(record, 0)); err != nil {
		return err
	}
	if err := file.SyncData(); err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return d.addName(func() error { return v.replace(file, info, at.folder()+"/"+layout.SpareName, at.companion()) })
}

// link names file path, in place of whatever is there.
func (v *VolumeDir) link(file *disk.File, path string) error {
	err := v.folder.Link(file, path)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	freed, err := v.remove(path)
	if err != nil {
		return err
	}
	v.recordFreed(freed)
	return v.folder.Link(file, path)
}

// withFan runs fn, which needs the fan folder of at. The stock daemon removes a
// fan folder that is empty without asking, so that is made again if need be. The
// ledger never heard that it went.
func (v *VolumeDir) withFan(at location, fn func() error) error {
	for attempt := 0; ; attempt++ {
		// O_TMPFILE in a folder that is being removed gives EPERM.
		if err := fn(); attempt == 2 || !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.EPERM) {
			return err
		}
		if _, err := v.folder.Mkdir(at.folder()); err != nil {
			return err
		}
	}
}

func (v *VolumeDir) temp(at location) (file *disk.File, err error) {
	err = v.withFan(at, func() (err error) {
		file, err = v.folder.Temp(at.folder())
		return err
	})
	return file, err
}

// countGrowth runs add, and counts what the fan folder grows by.
func (v *VolumeDir) countGrowth(at location, add func() error) error {
	var before disk.Info
	err := v.withFan(at, func() (err error) {
		if before, err = v.folder.StatName(at.folder()); err != nil {
			return err
		}
		return add()
	})
	if err != nil {
		return err
	}
	after, err := v.folder.StatName(at.folder())
	if err == nil {
		v.root.Record(usage.Change{Named: usage.Amount{Bytes: after.Allocated - before.Allocated}})
	}
	return err
}

func (v *VolumeDir) recordFreed(freed usage.Amount) {
	v.root.Record(usage.Change{Named: usage.Amount{}.Minus(freed)})
}
