package store

import (
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// A Stamp is a blob's atime: the time of its last use by the cache's clock, with the count
// of its uses in the last eight bits. So a scan sees both in one stat.
type Stamp int64

// Uses is how often a blob has been used, as far as culling cares.
type Uses uint8

// The counts, by their bits in a stamp. Any other bits, as in an atime that we did not set, count as Often.
const (
	Often Uses = 0
	Once  Uses = 0x5a
	Never Uses = 0xa5 // it was fetched ahead
)

// NewStamp returns the stamp of a blob that was last used at a time in nanoseconds.
func NewStamp(at int64, uses Uses) Stamp { return Stamp(at&^(usage.ClockStep-1) | int64(uses)) }

// Time returns when the blob was last used.
func (s Stamp) Time() int64 { return int64(s) &^ (usage.ClockStep - 1) }

// Uses returns how often it has been.
func (s Stamp) Uses() Uses {
	if uses := Uses(s); uses == Once || uses == Never {
		return uses
	}
	return Often
}

// A program may open a file twice to read it once. So a second use counts only after
// visitTime, or after the use of more than visitOthers other blobs.
const (
	visitTime   = time.Second
	visitOthers = 3
)

// recency is what a blob knows of its use. Blob.mu guards it.
type recency struct {
	// stamp keeps the time of the last use until this one ends. That tells the keeper which
	// objects a blob that grows has a better right to stay than.
	stamp Stamp
	// When the first use began, by the time and by VolumeDir.uses. Zero for a blob that was loaded.
	began    time.Time
	serial   uint64
	promoted bool // the last use has been the one to make it Often
	wanted   bool // the operator has asked for it
}

// Use notes that a use of b begins.
func (b *Blob) Use() {
	serial := b.volume.uses.Add(1)
	b.mu.Lock()
	defer b.mu.Unlock()
	r := &b.recency
	if r.promoted = r.stamp.Uses() == Once && (time.Since(r.began) > visitTime || serial-r.serial > visitOthers); r.promoted {
		r.stamp = NewStamp(r.stamp.Time(), Often)
	} else if r.stamp.Uses() == Never {
		r.stamp, r.began, r.serial = NewStamp(r.stamp.Time(), Once), time.Now(), serial
	}
}

// FirstPass says that this use is for bytes that nobody has read before, and so is no reuse. A peer's one pass
// over a file comes as many uses.
func (a Access) FirstPass() {
	if b := a.blob; b != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		if r := &b.recency; r.promoted && !r.wanted {
			r.stamp, r.promoted = NewStamp(r.stamp.Time(), Once), false
		}
	}
}

// Touch makes b the most recently used.
func (b *Blob) Touch() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.touchLocked()
}

func (b *Blob) touchLocked() {
	b.recency.stamp = NewStamp(b.volume.root.Ledger.Now(), b.recency.stamp.Uses())
}

// Ahead says that this use, if it is the blob's first, is no program's and does not count.
func (a Access) Ahead() {
	if b := a.blob; b != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.file == nil && b.recency.stamp.Uses() == Once {
			b.recency.stamp = NewStamp(b.recency.stamp.Time(), Never)
		}
	}
}

// Want says that the operator has asked for the object, so that others go before it.
func (a Access) Want() {
	if b := a.blob; b != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.recency.stamp, b.recency.wanted, b.yielding = NewStamp(b.volume.root.Ledger.Now(), Often), true, false
	}
}

// recencyError bounds how stale an atime may be while nothing is culled: this share of the
// blob's age, and at most maxRecencyError. That saves an inode write on most hits.
const (
	recencyError    = 16
	maxRecencyError = time.Hour
)

// needsStamp reports whether it is worth a write to give the file that info describes a new stamp.
func needsStamp(info disk.Info, stamp Stamp, scannedAt int64) bool {
	old := Stamp(info.Atime)
	late := stamp.Time() - old.Time()
	return stamp != old && (stamp.Uses() != old.Uses() || late < 0 || old.Time() < scannedAt ||
		late > min((time.Now().UnixNano()-info.Mtime)/recencyError, int64(maxRecencyError)))
}
