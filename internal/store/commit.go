package store

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// syncers is how many syncs run at once. The journal and the device merge them.
const syncers = 16

// A draft is what one commit will record: a blob as it was when the commit began.
// Stores go on meanwhile.
type draft struct {
	blob           *Blob
	file           *disk.File
	location       location
	header         header
	edition        uint64
	edits, changes uint64
	held           int64
	// It has the whole record, or else the runs to append to the companion base.
	record, changedRuns []byte
	base                index
	unsaved             changeSet
	unsynced            usage.Amount
	err                 error
}

// Commit makes all that is stored durable, and visible to the next look-up.
func (v *VolumeDir) Commit() error { return v.commitQueued(nil, cachedir.SlowLimit/2) }

// commitQueued commits a batch: data durable, then xattrs, then the link, then
// those durable. No record ever lists a granule that a power cut can take away.
//
// A large local write that is not hashed within hashTime is left for the next batch.
func (v *VolumeDir) commitQueued(only func(*Blob) bool, hashTime time.Duration) error {
	v.committing.Lock()
	defer v.committing.Unlock()
	batch := v.takeQueue(only)
	defer v.finish(batch)

	var drafts []*draft
	deadline := time.Now().Add(hashTime)
	for _, b := range batch {
		if d := b.draft(deadline); d != nil {
			d.file.StartSync()
			drafts = append(drafts, d)
		}
	}
	v.inParallel(drafts, func(d *draft) error { return d.file.SyncData() })
	if len(drafts) > 0 {
		_ = v.syncFolderLocked() // which takes the root out of service if it fails
	}
	if v.root.CountsLate() && len(drafts) > 0 {
		_ = v.root.Check(v.folder.CommitBtrfs())
	}
	for _, d := range drafts {
		v.root.Record(usage.Change{Settled: d.unsynced})
		if d.err == nil {
			d.err = d.publish()
		}
	}
	var fanSynced [layout.Fans]atomic.Bool
	v.inParallel(drafts, func(d *draft) error {
		if err := d.file.Sync(); err != nil || fanSynced[d.location.fan].Swap(true) {
			return err
		}
		return v.syncFan(d.location.fan)
	})

	var failure error
	for _, d := range drafts {
		switch {
		case errors.Is(d.err, ErrSuperseded):
			d.giveBack()
		case errors.Is(d.err, cachedir.ErrOutOfService):
			failure = d.err // what the last commit has recorded still holds
		case d.err != nil:
			// A failed sync marks the pages clean, so a second one would lie.
			_ = v.root.Check(d.err)
			d.blob.Discard()
			failure = d.err
		}
	}
	return failure
}

// giveBack leaves the changes of a draft that was not published to the next.
func (d *draft) giveBack() {
	b, lost := d.blob, errors.Is(d.err, errCompanionLost)
	b.mu.Lock()
	if b.granules.unsaved.merge(d.unsaved); lost {
		b.onDisk.companion = companion{}
	}
	if b.mu.Unlock(); lost {
		b.volume.enqueue(b)
	}
}

// syncFolderLocked makes the volume's folder, its fans and its coherency data durable,
// once. Putting that off until here spares the start of a volume all syncs.
func (v *VolumeDir) syncFolderLocked() error {
	if v.durable || !v.root.Healthy() {
		return nil
	}
	err := errors.Join(v.folder.Sync(), v.root.Cache.Sync())
	v.durable = err == nil
	return v.root.Check(err)
}

func (v *VolumeDir) syncFolder() error {
	v.committing.Lock()
	defer v.committing.Unlock()
	return v.syncFolderLocked()
}

func (v *VolumeDir) inParallel(drafts []*draft, step func(*draft) error) {
	var group errgroup.Group
	group.SetLimit(syncers)
	for _, d := range drafts {
		if d.err == nil && !v.root.Healthy() {
			d.err = cachedir.ErrOutOfService
		}
		if d.err == nil {
			group.Go(func() error {
				d.err = step(d)
				return nil
			})
		}
	}
	_ = group.Wait() // errors are in the drafts
}

// draft returns what to commit, or nil if there is nothing.
func (b *Blob) draft(deadline time.Time) *draft {
	if b.hashEdited(deadline) != nil {
		return nil
	}
	b.change.Lock() // so that no store or edit is half done
	defer b.change.Unlock()
	b.mu.Lock()
	if b.invalid || b.file == nil || b.header.dirty || b.saved == b.changes || b.granules.count[edited] > 0 {
		b.mu.Unlock()
		return nil // an edit that came in between ends in an Update, which queues b again
	}
	d := &draft{
		blob: b, file: b.file, location: b.location, header: b.header, edition: b.edition,
		edits: b.edits, changes: b.changes, held: b.granules.held(b.header), base: b.onDisk.companion.index, unsaved: b.granules.unsaved,
	}
	if b.onDisk.companion.length > 0 {
		d.changedRuns = draftChanges(&b.granules)
	}
	if !b.onDisk.companion.takes(len(d.changedRuns), &b.granules) {
		d.record = draftRecord(b.location.key, &b.granules)
	}
	b.granules.unsaved = changeSet{}
	b.mu.Unlock()
	d.unsynced = b.account.takeUnsynced()
	return d
}

// hashEdited hashes the granules that were written locally.
func (b *Blob) hashEdited(deadline time.Time) error {
	b.mu.Lock()
	var todo []int64
	if !b.invalid && !b.header.dirty && b.granules.count[edited] > 0 {
		for i, g := range b.granules.changed() {
			if g.status == edited {
				todo = append(todo, i)
			}
		}
	}
	edits := b.edits
	b.mu.Unlock()
	for _, i := range todo {
		if time.Now().After(deadline) {
			b.volume.enqueue(b)
			return ErrSuperseded
		}
		if err := b.hashGranule(i, edits); err != nil {
			return err
		}
	}
	return nil
}

func (b *Blob) hashGranule(i int64, edits uint64) error {
	b.change.Lock()
	defer b.change.Unlock()
	b.mu.Lock()
	file, size, stale := b.file, b.header.size, b.invalid || b.edits != edits
	b.mu.Unlock()
	if stale {
		return ErrSuperseded
	}
	start, end := span(i, size)
	content := buffer.Get(int(end - start))
	defer content.Release()
	if err := file.Read(content.Bytes, start); err != nil {
		return b.readFailed(err)
	}
	hash := xxhash.Sum64(content.Bytes)
	if err := b.checkSeal(); err != nil && !errors.Is(err, ErrMiss) {
		return b.volume.root.Check(err)
	}
	_ = b.checkWatch(true) // the hash would vouch for whatever an editor has written
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.granules.get(i).status == edited { // and not cut off or distrusted since
		b.granules.set(i, granule{hash, good})
	}
	return nil
}

// publish writes the xattrs and gives the blob its name.
func (d *draft) publish() error {
	b, v := d.blob, d.blob.volume
	b.change.Lock()
	defer b.change.Unlock()
	if err := b.checkSeal(); err != nil && !errors.Is(err, ErrMiss) {
		return err
	}
	b.mu.Lock()
	stale := b.invalid || b.edits != d.edits || b.location != d.location || b.onDisk.companion.index != d.base
	quiet, was, sealed := b.changes == d.changes, b.onDisk, b.seal
	b.mu.Unlock()
	if stale {
		return ErrSuperseded
	} else if !v.root.Healthy() {
		return cachedir.ErrOutOfService
	}

	var err error
	if sealed == (seal{}) {
		if sealed, err = b.newSeal(); err != nil {
			return err
		}
	}
	var recorded seal
	if quiet { // or else the file already holds more than was synced
		recorded = sealed
	}
	now, err := d.writeMetadata(was, recorded)
	info, statErr := d.file.Stat()
	if statErr == nil {
		b.account.committed(v.root, info.Allocated)
	}
	if err = errors.Join(err, statErr); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.onDisk, b.saved, b.seal = now, d.changes, sealed
	return nil
}
