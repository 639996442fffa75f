package source

import (
	"strings"

	"github.com/cachefilesd-go/cachefilesd-go/internal/packed"
)

// Pack adds a to w. Its layout is part of the format.
func (a Attr) Pack(w *packed.Writer) {
	w.Uint(a.Ino, a.Mount, uint64(a.Mode), uint64(a.Nlink), uint64(a.UID), uint64(a.GID), uint64(a.Rdev), uint64(a.Numbering))
	w.Int(a.Birth, a.Size, a.Blocks)
	var last Time // the three are often alike
	for _, t := range []Time{a.Atime, a.Mtime, a.Ctime} {
		w.Int(t.Sec-last.Sec, int64(t.Nsec)-int64(last.Nsec))
		last = t
	}
	w.Text(a.Handle)
	w.Text(a.ETag)
}

// UnpackAttr undoes [Attr.Pack].
func UnpackAttr(r *packed.Reader) (a Attr) {
	a.Ino, a.Mount = r.Uint(), r.Uint()
	for _, field := range []*uint32{&a.Mode, &a.Nlink, &a.UID, &a.GID, &a.Rdev} {
		*field = uint32(r.Uint())
	}
	a.Numbering, a.Birth, a.Size, a.Blocks = Numbering(r.Uint()), r.Int(), r.Int(), r.Int()
	var last Time
	for _, t := range []*Time{&a.Atime, &a.Mtime, &a.Ctime} {
		last = Time{last.Sec + r.Int(), uint32(int64(last.Nsec) + r.Int())}
		*t = last
	}
	a.Handle, a.ETag = strings.Clone(r.Text()), strings.Clone(r.Text())
	return a
}
