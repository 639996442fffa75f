package source

import (
	"encoding/binary"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// A Time is a timestamp of a file.
type Time struct {
	Sec  int64
	Nsec uint32
}

// TimeOf converts t.
func TimeOf(t time.Time) Time { return Time{t.Unix(), uint32(t.Nanosecond())} }

// Time converts t.
func (t Time) Time() time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }

// A Numbering says how far a source's inode numbers can be trusted.
type Numbering uint8

// The numberings, from the weakest.
const (
	// Unnumbered files are known by their paths alone, as on SFTP and S3.
	Unnumbered Numbering = iota
	// Transient numbers are handed out in order of use, as sshfs does. One holds
	// only while its file is open, and may pass to a file that takes the name.
	Transient
	// Unproven numbers are the server's own, as on SMB and most FUSE filesystems.
	// One follows its file, but may not survive a remount, and may be reused.
	Unproven
	// Lasting numbers survive a remount, and come with what tells a reuse.
	Lasting
)

// NumberMask has the bits of an ID's Ino that are the server's own, whatever device the file is on.
const NumberMask = 1<<48 - 1

// An ID tells a file from the others of a source, as far as its Numbering allows.
type ID struct {
	Ino   uint64 // unique across the source's filesystems; 0 if Unnumbered
	Birth int64  // the birth time, if it is known and Lasting
	// Handle is the kernel's file handle, if there is one and the number is
	// Lasting. Unlike Ino, it is never given to another file.
	Handle string
	// Mount tells apart the mounts under the source's top, and the numbers that
	// do not last from those of an earlier mount.
	Mount uint64
}

// Attr is what a source knows of a file.
type Attr struct {
	ID
	Size, Blocks        int64
	Atime, Mtime, Ctime Time
	ETag                string // changes with the content, on sources that have one
	Mode, Nlink         uint32
	UID, GID, Rdev      uint32
	Numbering           Numbering
}

// Stable reports whether ID alone says which file this is.
func (a Attr) Stable() bool { return a.Numbering == Lasting }

// ByName reports whether the attributes of an open file may be those of another
// that has taken its name. So it is on sshfs.
func (a Attr) ByName() bool { return a.Numbering == Transient && a.Coarse() }

// HasOtherNames reports whether the file has hard links. A source that counts
// those has real inode numbers.
func (a Attr) HasOtherNames() bool { return a.Nlink > 1 && !a.IsDir() }

// MayHaveHoles reports whether the file takes less space than its size.
func (a Attr) MayHaveHoles() bool { return a.Blocks < a.Size/512 }

// Type returns the S_IFMT bits.
func (a Attr) Type() uint32 { return a.Mode & unix.S_IFMT }

// IsDir reports whether the file is a folder.
func (a Attr) IsDir() bool { return a.Type() == unix.S_IFDIR }

// IsRegular reports whether the file is a regular file.
func (a Attr) IsRegular() bool { return a.Type() == unix.S_IFREG }

// SameVersion reports whether nothing suggests that the content differs.
func (a Attr) SameVersion(b Attr) bool {
	return a.Size == b.Size && a.Mtime == b.Mtime && a.Ctime == b.Ctime && a.ETag == b.ETag &&
		a.Type() == b.Type() && a.Stable() == b.Stable() && (!a.Stable() || a.ID == b.ID)
}

// Aux returns the aux data of this version. Its layout is part of the format.
func (a Attr) Aux() []byte {
	b := make([]byte, 0, 40+len(a.ETag))
	for _, t := range []Time{a.Mtime, a.Ctime} {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(b, uint64(t.Sec)), t.Nsec)
	}
	var id ID
	if a.Stable() {
		id = a.ID
	}
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, id.Ino), uint64(id.Birth))
	return append(b, a.ETag...)
}

// SharedVersion names the version as any machine does that reaches the source in the same way. So it leaves out the
// birth time, which only the server sees, and the bits of the number that tell our devices apart.
func (a Attr) SharedVersion() string {
	var number uint64
	if a.Stable() {
		number = a.Ino & NumberMask
	}
	return fmt.Sprintf("%d,%d.%09d,%d.%09d,%d,%s", a.Size, a.Mtime.Sec, a.Mtime.Nsec, a.Ctime.Sec, a.Ctime.Nsec, number, a.ETag)
}

// Within one tick of a source's clock, a file can change twice and show the
// same times. Linux stamps files with a clock that ticks every 10 ms at worst,
// Windows every 16 ms; SFTP counts whole seconds, and FAT two.
const (
	FineTick   = 20 * time.Millisecond
	coarseTick = 2 * time.Second
)

// Coarse reports whether the version is told by whole seconds alone.
func (a Attr) Coarse() bool { return a.ETag == "" && a.Mtime.Nsec == 0 && a.Ctime.Nsec == 0 }

// Settles returns the time from which any change to the file must show in its
// attributes, which were first seen at seen.
func (a Attr) Settles(seen time.Time) time.Time {
	if a.ETag != "" {
		return time.Time{}
	}
	tick := FineTick
	if a.Coarse() {
		tick = coarseTick
	}
	changed := a.Mtime.Time()
	if ctime := a.Ctime.Time(); ctime.After(changed) {
		changed = ctime
	}
	// Whatever the source's clock says, the change was made before we saw it.
	return seen.Add(tick - min(max(seen.Sub(changed), 0), tick))
}

// An Observation is what the source has said of a file.
type Observation struct {
	Attr
	// Stamp orders observations and our own changes. It is taken before the source is
	// asked, so that a slow answer never overrules a newer one.
	Stamp uint64
	At    time.Time // when the source was asked
}
