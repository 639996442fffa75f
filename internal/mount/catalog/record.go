package catalog

import (
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/packed"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

const (
	// maxXattrBytes bounds the values that one record keeps.
	maxXattrBytes = 16 << 10
	maxVerdicts   = 32
)

// A Record is what the source has last said of one name. Its Attr is nil if a listing is all that has shown it.
type Record struct {
	source.Entry
	Target string // of a symlink, or "" if that has not been read
	// XattrsListed says that a name which Xattrs lacks is not set.
	XattrsListed bool
	Xattrs       map[string]Xattr

	// tie is a random number that a folder's record shares with its listing, or 0 if it has none.
	// So a listing never passes to another folder that takes the path.
	tie      uint64
	verdicts []verdict // the newest last
}

// An Xattr is what is known of one name: that it is set, or its value, or that it is not set.
type Xattr struct {
	Set, Known bool
	Value      string
}

// A verdict has the bits of access(2) that the source has granted and refused to a user.
type verdict struct {
	user             uint64
	granted, refused uint32
}

// Verdict returns which rights the source has granted and refused to a user.
func (r *Record) Verdict(user uint64) (granted, refused uint32) {
	for _, v := range r.verdicts {
		if v.user == user {
			return v.granted, v.refused
		}
	}
	return 0, 0
}

// SetVerdict replaces what Verdict returns.
func (r *Record) SetVerdict(user uint64, granted, refused uint32) {
	if hadGranted, hadRefused := r.Verdict(user); granted == hadGranted && refused == hadRefused {
		return
	}
	r.verdicts = slices.DeleteFunc(r.verdicts, func(v verdict) bool { return v.user == user })
	if granted|refused != 0 {
		r.verdicts = append(r.verdicts[max(len(r.verdicts)+1-maxVerdicts, 0):], verdict{user, granted, refused})
	}
}

// endListingGrants follows a change of a folder's names. Whoever could list the old ones need not be let see the new.
func (r *Record) endListingGrants() {
	for _, v := range slices.Clone(r.verdicts) {
		r.SetVerdict(v.user, v.granted&^unix.R_OK, v.refused)
	}
}

// SetXattr notes the value of an xattr, or with set false, that there is none.
func (r *Record) SetXattr(name string, value []byte, set bool) {
	delete(r.Xattrs, name)
	size := len(name) + len(value)
	for name, x := range r.Xattrs {
		size += len(name) + len(x.Value)
	}
	if r.Xattrs == nil {
		r.Xattrs = map[string]Xattr{}
	}
	switch fits := size <= maxXattrBytes; {
	case set && fits:
		r.Xattrs[name] = Xattr{Set: true, Known: true, Value: string(value)}
	case set:
		r.Xattrs[name] = Xattr{Set: true}
	case fits && !r.XattrsListed:
		r.Xattrs[name] = Xattr{Known: true}
	}
}

// SetXattrNames notes which xattrs are set.
func (r *Record) SetXattrNames(names []string) {
	old := r.Xattrs
	r.XattrsListed, r.Xattrs = true, map[string]Xattr{}
	for _, name := range names {
		if r.Xattrs[name] = old[name]; !old[name].Set {
			r.Xattrs[name] = Xattr{Set: true}
		}
	}
}

// SameRights reports whether the record is of the file that attr describes, and nothing suggests that
// its rights differ. A change of a folder's names moves its ctime too, along with its mtime.
func (r *Record) SameRights(attr source.Attr) bool {
	old := r.Attr
	if old == nil || old.Mode != attr.Mode || old.UID != attr.UID || old.GID != attr.GID || r.isAnother(attr.Type(), attr.Numbering, attr.Ino) {
		return false
	}
	return old.Ctime == attr.Ctime && old.ETag == attr.ETag || attr.IsDir() && attr.Ctime == attr.Mtime
}

// isAnother reports whether a name is sure to have passed to another file. kind may be 0.
func (r *Record) isAnother(kind uint32, numbering source.Numbering, ino uint64) bool {
	return kind != 0 && r.Type != 0 && kind != r.Type || numbering == source.Lasting && r.Numbering == source.Lasting && ino != r.Ino
}

// SetAttr notes attributes, and forgets all that they outdate.
func (r *Record) SetAttr(attr source.Attr) {
	switch {
	case r.Attr == nil && (r.Type == 0 || r.Type == attr.Type()): // a mountpoint is listed with another number
	case r.isAnother(attr.Type(), attr.Numbering, attr.Ino):
		*r = Record{Entry: source.Entry{Name: r.Name}}
	case !r.SameRights(attr):
		r.verdicts, r.Xattrs, r.XattrsListed = nil, nil, false
	case r.Attr.Ctime != attr.Ctime:
		r.endListingGrants()
	}
	if r.Attr != nil && (r.Attr.Size != attr.Size || r.Attr.Mtime != attr.Mtime || r.Attr.Ctime != attr.Ctime) {
		r.Target = ""
	}
	if r.Attr != nil && r.Attr.Mtime == attr.Mtime && r.Attr.Ctime == attr.Ctime {
		attr.Atime = r.Attr.Atime // a read is no reason to write
	}
	r.Type, r.Numbering, r.Ino, r.Attr = attr.Type(), attr.Numbering, attr.Ino, &attr
}

// setListed notes an entry of a listing.
func (r *Record) setListed(e source.Entry) {
	switch {
	case e.Attr != nil:
		r.SetAttr(*e.Attr)
	case r.Attr != nil && r.Attr.IsDir() && e.Type == r.Type: // it may be a mountpoint, and so be listed with another number
	case r.isAnother(e.Type, e.Numbering, e.Ino):
		*r = Record{Entry: e}
	case r.Attr == nil && e.Type != 0:
		r.Entry = e
	}
}

const typeShift = 12

// pack is never "". A mount's number means nothing to another process, and must not pass there for one
// of its own. So it is stored under this process's salt.
func (r *Record) pack(salt uint64) string {
	var w packed.Writer
	w.Uint(r.tie, uint64(r.Type>>typeShift), uint64(r.Numbering), r.Ino)
	if w.Flags(r.Attr != nil, r.XattrsListed); r.Attr != nil {
		salted(*r.Attr, salt).Pack(&w)
	}
	w.Text(r.Target)
	w.Uint(uint64(len(r.Xattrs)))
	for _, name := range slices.Sorted(maps.Keys(r.Xattrs)) {
		w.Text(name)
		w.Flags(r.Xattrs[name].Set, r.Xattrs[name].Known)
		w.Text(r.Xattrs[name].Value)
	}
	w.Uint(uint64(len(r.verdicts)))
	for _, v := range r.verdicts {
		w.Uint(v.user, uint64(v.granted), uint64(v.refused))
	}
	return string(w)
}

func salted(attr source.Attr, salt uint64) source.Attr {
	if attr.Mount != 0 {
		attr.Mount ^= salt
	}
	return attr
}

func unpackRecord(name, text string, salt uint64) (r Record) {
	in := packed.Reader(text)
	r.Name, r.tie, r.Type, r.Numbering, r.Ino = name, in.Uint(), uint32(in.Uint())<<typeShift, source.Numbering(in.Uint()), in.Uint()
	var hasAttr bool
	if in.Flags(&hasAttr, &r.XattrsListed); hasAttr {
		r.Attr = new(salted(source.UnpackAttr(&in), salt))
	}
	r.Target = in.Text()
	for count := in.Uint(); count > 0 && in != ""; count-- {
		if r.Xattrs == nil {
			r.Xattrs = map[string]Xattr{}
		}
		name, x := in.Text(), Xattr{}
		in.Flags(&x.Set, &x.Known)
		x.Value = in.Text()
		r.Xattrs[name] = x
	}
	for count := in.Uint(); count > 0 && in != ""; count-- {
		r.verdicts = append(r.verdicts, verdict{in.Uint(), uint32(in.Uint()), uint32(in.Uint())})
	}
	return r
}
