// Package content joins the files of a source to their cached data.
//
// It decides which fetched bytes may be stored under which version. A source
// such as NFS or sshfs cannot tie a read to a version, so that takes care: see
// upstream.go.
package content

import (
	"container/list"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// maxResting is how many cookies of closed files are kept for a quick reopen.
const maxResting = 1024

// A Table hands out the keys of one volume.
type Table struct {
	volume  *volume.Volume
	stores  func(path string) bool
	private string // prefix of the keys that no path has
	serial  atomic.Uint64
	closing tasks.Group
	// lagging counts the files that are closing. Each holds descriptors until its
	// stores are done, so opens slow down when there are many.
	lagging    atomic.Int64
	maxLagging int64
	caughtUp   tasks.Signal

	mu      sync.Mutex // guards the rest; taken after entry.mu
	entries map[string]*entry
	resting list.List // of *entry with no users, oldest first
}

// An entry is one cookie.
type entry struct {
	element *list.Element // guarded by Table.mu

	mu      sync.Mutex // guards the rest; held across calls to the cookie
	key     string
	cookie  *cookie.Cookie // nil before the first open
	version source.Attr
	owned   bool // an open File has it
	users   int  // that File, and those that are still closing
	private bool
	gone    bool
}

// NewTable returns a table with no files. stores says whose data may be stored.
func NewTable(v *volume.Volume, stores func(path string) bool) *Table {
	return &Table{
		volume: v, stores: stores, private: "\x00" + rand.Text(), entries: map[string]*entry{},
		maxLagging: int64(min(store.DescriptorLimit()/8, 512)),
	}
}

// Key returns the key of the file at path.
func Key(path string) string {
	if len(path) <= cookie.MaxKey {
		return path
	}
	sum := sha256.Sum256([]byte(path))
	return path[:cookie.MaxKey-len(sum)-1] + "\x00" + string(sum[:])
}

func (t *Table) privateKey() string { return t.private + strconv.FormatUint(t.serial.Add(1), 36) }

// lock returns the entry of key, locked.
func (t *Table) lock(key string) *entry {
	for {
		t.mu.Lock()
		e := t.entries[key]
		if e == nil {
			e = &entry{key: key}
			t.entries[key] = e
		}
		t.mu.Unlock()
		if e.mu.Lock(); !e.gone && e.key == key {
			return e
		}
		e.mu.Unlock()
	}
}

// lockUnowned is lock, after taking the key from any open file that has it.
// That file has been replaced, and keeps its data under a private key.
func (t *Table) lockUnowned(key string) *entry {
	for {
		e := t.lock(key)
		if !e.owned {
			return e
		}
		t.hideLocked(e)
		e.mu.Unlock()
	}
}

// hideLocked moves an entry with users to a key that nobody can ask for.
func (t *Table) hideLocked(e *entry) {
	if !e.private {
		t.rekeyLocked(e, t.privateKey())
		e.private = true
	}
}

// rekeyLocked moves an entry with users to a key that has no cookie.
func (t *Table) rekeyLocked(e *entry, key string) {
	must(e.cookie.Rename(key))
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.entries, e.key)
	e.key, t.entries[key] = key, e
}

// must is for calls to a cookie that only misuse can fail.
func must(err error) {
	if err != nil && !errors.Is(err, cookie.ErrState) { // ErrState: the volume is gone, at shutdown
		panic(err)
	}
}

// useLocked makes e stand for version, with one more user.
func (t *Table) useLocked(e *entry, version source.Attr) (err error) {
	switch {
	case e.cookie == nil:
		e.cookie, err = cookie.Acquire(t.volume, e.key, version.Aux(), version.Size)
	case !e.version.SameVersion(version):
		err = e.cookie.Invalidate(version.Aux(), version.Size)
	}
	if err == nil {
		err = e.cookie.Use()
	}
	if err != nil {
		if e.users == 0 {
			t.dropLocked(e, false)
		}
		return err
	}
	e.version = version
	e.users++
	t.wake(e)
	return nil
}

func (t *Table) wake(e *entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.element != nil {
		t.resting.Remove(e.element)
		e.element = nil
	}
}

// unuse ends a useLocked.
func (t *Table) unuse(e *entry) {
	e.mu.Lock()
	must(e.cookie.Unuse())
	var oldest *entry
	if e.users--; e.users == 0 && e.private {
		t.dropLocked(e, true)
	} else if e.users == 0 {
		t.mu.Lock()
		if e.element = t.resting.PushBack(e); t.resting.Len() > maxResting {
			oldest, _ = t.resting.Remove(t.resting.Front()).(*entry)
			oldest.element = nil
		}
		t.mu.Unlock()
	}
	e.mu.Unlock()
	if oldest != nil {
		oldest.mu.Lock()
		defer oldest.mu.Unlock()
		if oldest.users == 0 && !oldest.gone {
			t.dropLocked(oldest, false)
		}
	}
}

// dropLocked ends an entry that has no users.
func (t *Table) dropLocked(e *entry, retire bool) {
	if e.cookie != nil {
		must(e.cookie.Relinquish(retire))
	}
	e.gone = true
	t.wake(e)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.entries[e.key] == e {
		delete(t.entries, e.key)
	}
}

// lockVacant returns the entry of key, locked and without a cookie.
func (t *Table) lockVacant(key string) *entry {
	for {
		e := t.lock(key)
		switch {
		case e.cookie == nil:
			return e
		case e.users > 0:
			t.hideLocked(e)
		default:
			t.dropLocked(e, false)
		}
		e.mu.Unlock()
	}
}

// Retire discards what is cached for path. A file that is open there keeps its
// data until it is closed.
func (t *Table) Retire(path string) {
	e := t.lockVacant(Key(path))
	defer e.mu.Unlock()
	e.cookie, _ = cookie.Acquire(t.volume, e.key, nil, 0) // fails only once the volume is gone
	t.dropLocked(e, true)
}

// IsFree reports whether opening path as version would disturb no other file.
func (t *Table) IsFree(path string, version source.Attr) bool {
	e := t.lock(Key(path))
	defer e.mu.Unlock()
	if e.cookie == nil {
		t.dropLocked(e, false)
		return true
	}
	return !e.owned && e.version.SameVersion(version)
}

// Closed returns a channel that is closed when no file is still closing.
func (t *Table) Closed() <-chan struct{} { return t.closing.Idle() }

// Stores reports whether the data of the file at path may be stored.
func (t *Table) Stores(path string) bool { return t.stores(path) }
