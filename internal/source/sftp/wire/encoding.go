package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// The kinds of packet.
const (
	kindInit = iota + 1
	kindVersion
	kindOpen
	kindClose
	kindRead
	kindWrite
	kindLstat
	kindFstat
	kindSetstat
	kindFsetstat
	kindOpendir
	kindReaddir
	kindRemove
	kindMkdir
	kindRmdir
	kindRealpath
	kindStat
	kindRename
	kindReadlink
	kindSymlink
)

const (
	kindStatus = iota + 101
	kindHandle
	kindData
	kindName
	kindAttrs
)

const kindExtended, kindExtendedReply = 200, 201

// A Code says how a request has ended.
type Code uint32

// The codes of version 3. Some servers also send those of later versions.
const (
	OK Code = iota
	EOF
	NoSuchFile
	PermissionDenied
	Failure
	BadMessage
	NoConnection
	ConnectionLost
	Unsupported
)

// A Status is the server's refusal of a request.
type Status struct {
	Code    Code
	Message string
}

func (s *Status) Error() string { return fmt.Sprintf("the server says %q (%d)", s.Message, s.Code) }

// Is reports whether err is a Status with code.
func Is(err error, code Code) bool {
	status, ok := errors.AsType[*Status](err)
	return ok && status.Code == code
}

// Fields says which parts of an Attrs count.
type Fields uint32

// The parts.
const (
	Size Fields = 1 << iota
	Owner
	Mode
	Times
	extended Fields = 1 << 31
)

// Attrs are the attributes of a file, or a change to them.
type Attrs struct {
	Fields                       Fields
	Size                         uint64
	UID, GID, Mode, Atime, Mtime uint32
}

// Has reports whether all of fields count.
func (a Attrs) Has(fields Fields) bool { return a.Fields&fields == fields }

// An encoder is a request. Its length and ID are filled in as it is sent.
type encoder []byte

func request(kind byte) encoder { return append(make(encoder, 4, 128), kind, 0, 0, 0, 0) }

func extension(name string) encoder { return request(kindExtended).text(name) }

func (e encoder) uint32(n uint32) encoder { return binary.BigEndian.AppendUint32(e, n) }
func (e encoder) uint64(n uint64) encoder { return binary.BigEndian.AppendUint64(e, n) }
func (e encoder) text(s string) encoder   { return append(e.uint32(uint32(len(s))), s...) }

func (e encoder) attrs(a Attrs) encoder {
	if e = e.uint32(uint32(a.Fields)); a.Has(Size) {
		e = e.uint64(a.Size)
	}
	if a.Has(Owner) {
		e = e.uint32(a.UID).uint32(a.GID)
	}
	if a.Has(Mode) {
		e = e.uint32(a.Mode)
	}
	if a.Has(Times) {
		e = e.uint32(a.Atime).uint32(a.Mtime)
	}
	return e
}

// A decoder is the rest of a reply. Past its end it gives zeros, and sets short.
type decoder struct {
	rest  []byte
	short bool
}

func (d *decoder) bytes(n uint32) (b []byte) {
	if uint64(n) > uint64(len(d.rest)) {
		d.rest, d.short = nil, true
		return nil
	}
	b, d.rest = d.rest[:n], d.rest[n:]
	return b
}

func (d *decoder) uint32() uint32 {
	if b := d.bytes(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

func (d *decoder) uint64() uint64 { return uint64(d.uint32())<<32 | uint64(d.uint32()) }
func (d *decoder) text() string   { return string(d.bytes(d.uint32())) }

func (d *decoder) attrs() (a Attrs) {
	if a.Fields = Fields(d.uint32()); a.Has(Size) {
		a.Size = d.uint64()
	}
	if a.Has(Owner) {
		a.UID, a.GID = d.uint32(), d.uint32()
	}
	if a.Has(Mode) {
		a.Mode = d.uint32()
	}
	if a.Has(Times) {
		a.Atime, a.Mtime = d.uint32(), d.uint32()
	}
	if a.Has(extended) {
		for pairs := d.uint32(); pairs > 0 && !d.short; pairs-- {
			_, _ = d.text(), d.text()
		}
	}
	a.Fields &= Size | Owner | Mode | Times
	return a
}

// An Entry is one name in a folder.
type Entry struct {
	Name string
	Long string // a line as ls -l would print it
	Attrs
}

func (d *decoder) entries() (entries []Entry) {
	for count := d.uint32(); count > 0 && !d.short; count-- {
		entries = append(entries, Entry{d.text(), d.text(), d.attrs()})
	}
	return entries
}
