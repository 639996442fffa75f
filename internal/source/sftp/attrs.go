package sftp

import (
	"cmp"
	"math"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// An account is a user and a group.
type account struct{ uid, gid uint32 }

var ownAccount = account{uint32(os.Geteuid()), uint32(os.Getegid())}

// An ownerMap shows the files of the account that we log in with as the local user's.
type ownerMap struct {
	on     bool
	remote atomic.Pointer[account] // nil until it is known
}

// learn takes attrs for those of a file that the account owns, unless another has been taken.
func (m *ownerMap) learn(attrs wire.Attrs) {
	if m.on && attrs.Has(wire.Owner) {
		m.remote.CompareAndSwap(nil, &account{attrs.UID, attrs.GID})
	}
}

// find looks for the account's numbers, which the protocol cannot be asked for. Its home has
// them, unless that is a jail of root's. If nothing in there has either, the first new file will.
func (m *ownerMap) find(c *session, user string) {
	home, err := c.Stat(".").Wait()
	if !m.on || err == nil && (home.UID != 0 || user == "root") {
		m.learn(home)
		return
	}
	entries, _ := c.List(".")
	for _, e := range entries {
		if columns := strings.Fields(e.Long); len(columns) > 2 && columns[2] == user {
			m.learn(e.Attrs)
		}
	}
}

func (a account) mapped(from, to account) account {
	if a.uid == from.uid {
		a.uid = to.uid
	}
	if a.gid == from.gid {
		a.gid = to.gid
	}
	return a
}

// attrOf fills in what a server has left out.
func (m *ownerMap) attrOf(a wire.Attrs) source.Attr {
	owner := account{a.UID, a.GID}
	if remote := m.remote.Load(); !a.Has(wire.Owner) {
		owner = ownAccount
	} else if remote != nil {
		owner = owner.mapped(*remote, ownAccount)
	}
	if !a.Has(wire.Times) { // a file that has just changed is never stored
		a.Mtime = uint32(time.Now().Unix())
	}
	changed, size := source.Time{Sec: int64(a.Mtime)}, int64(min(a.Size, math.MaxInt64))
	return source.Attr{
		Size: size, Blocks: size/512 + min(size%512, 1), Mode: a.Mode, Nlink: 1, UID: owner.uid, GID: owner.gid,
		Atime: source.Time{Sec: int64(a.Atime)}, Mtime: changed, Ctime: changed,
	}
}

// typed returns a with the file type kind, unless it has one.
func typed(a wire.Attrs, kind uint32) wire.Attrs {
	if !a.Has(wire.Mode) {
		a.Mode = 0o755
	}
	if a.Fields |= wire.Mode; a.Mode&unix.S_IFMT == 0 {
		a.Mode |= kind
	}
	return a
}

func typeOf(a wire.Attrs) uint32 { return a.Mode & unix.S_IFMT }

// changesOf returns the requests that make change to a file which has old, in the order that
// keeps each from undoing another. The protocol sets owners and times in pairs.
func (m *ownerMap) changesOf(old wire.Attrs, change source.Change) (steps []wire.Attrs) {
	if change.UID != nil || change.GID != nil {
		owner := account{*cmp.Or(change.UID, new(uint32)), *cmp.Or(change.GID, new(uint32))}
		if remote := m.remote.Load(); remote != nil {
			owner = owner.mapped(ownAccount, *remote)
		}
		next := wire.Attrs{Fields: wire.Owner, UID: old.UID, GID: old.GID}
		if change.UID != nil {
			next.UID = owner.uid
		}
		if change.GID != nil {
			next.GID = owner.gid
		}
		if next.UID != old.UID || next.GID != old.GID {
			steps = append(steps, next)
		}
	}
	if change.Mode != nil {
		steps = append(steps, wire.Attrs{Fields: wire.Mode, Mode: *change.Mode & 0o7777})
	}
	if change.Size != nil {
		steps = append(steps, wire.Attrs{Fields: wire.Size, Size: uint64(*change.Size)})
	}
	if change.Atime != nil || change.Mtime != nil {
		steps = append(steps, wire.Attrs{Fields: wire.Times, Atime: seconds(change.Atime, old.Atime), Mtime: seconds(change.Mtime, old.Mtime)})
	}
	return steps
}

// needsOld reports whether changesOf looks at the old attributes.
func needsOld(change source.Change) bool {
	return change.UID != nil || change.GID != nil || (change.Atime == nil) != (change.Mtime == nil)
}

func seconds(t *source.Time, otherwise uint32) uint32 {
	switch {
	case t == nil:
		return otherwise
	case *t == source.Now:
		return uint32(time.Now().Unix())
	}
	return uint32(min(max(t.Sec, 0), math.MaxUint32))
}
