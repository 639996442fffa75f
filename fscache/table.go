package fscache

import (
	"container/list"
	"crypto/rand"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// maxResting is how many cookies of closed files are kept for a quick reopen.
const maxResting = 1024

// A table has one cookie for each key, and counts those who use it. A cookie that must
// give its key up while it is in use is hidden: it moves to a key that nobody can ask
// for, and its data is discarded when its last user is done.
type table struct {
	volume       *volume.Volume
	hiddenPrefix string
	serial       atomic.Uint64

	mu      sync.Mutex // guards the rest; taken after entry.mu
	entries map[string]*entry
	resting list.List // of *entry with no users, oldest first
}

// An entry is one cookie.
type entry struct {
	element *list.Element // guarded by table.mu

	mu     sync.Mutex // guards the rest; held across calls to the cookie
	key    string
	cookie *cookie.Cookie // nil before the first open; it never changes once it has a user
	files  int            // open Files
	users  int            // those, Files that are still closing, and holds
	hidden bool
	gone   bool // it has left the table
}

func newTable(v *volume.Volume) *table {
	return &table{volume: v, hiddenPrefix: "\x00" + rand.Text(), entries: map[string]*entry{}}
}

func (t *table) hiddenKey() string { return t.hiddenPrefix + strconv.FormatUint(t.serial.Add(1), 36) }

// An openMode says whom an open shares its cookie with.
type openMode int

const (
	shared  openMode = iota // those who have the same version open
	alone                   // nobody: any that have the key open are hidden
	unnamed                 // nobody, and it starts out hidden
)

// open returns the entry of key in one version, with one more file and one more user.
func (t *table) open(key string, aux []byte, size int64, mode openMode) (*entry, error) {
	if mode == unnamed {
		key = t.hiddenKey()
	}
	e := t.lock(key)
	for e.files > 0 && (mode != shared || !inner.Of(e.cookie).Is(aux, size)) {
		t.hideLocked(e)
		e.mu.Unlock()
		e = t.lock(key)
	}
	defer e.mu.Unlock()
	var err error
	if e.hidden = mode == unnamed; e.cookie == nil {
		e.cookie, err = cookie.Acquire(t.volume, key, aux, size)
	} else if !inner.Of(e.cookie).Is(aux, size) {
		err = inner.Of(e.cookie).Supersede(aux, size)
	}
	if err == nil {
		err = t.useLocked(e)
	}
	if err != nil {
		if e.users == 0 {
			t.dropLocked(e, false)
		}
		return nil, err
	}
	e.files++
	return e, nil
}

// beginClose ends a file, which stays a user until unuse.
func (e *entry) beginClose() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.files--
}

// lock returns the entry of key, locked.
func (t *table) lock(key string) *entry {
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

// hideLocked moves an entry with users to a key that nobody can ask for.
func (t *table) hideLocked(e *entry) {
	if !e.hidden {
		t.rekeyLocked(e, t.hiddenKey())
		e.hidden = true
	}
}

// rekeyLocked moves an entry with users to a key that has no cookie.
func (t *table) rekeyLocked(e *entry, key string) {
	inner.Must(e.cookie.Rename(key))
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.entries, e.key)
	e.key, t.entries[key] = key, e
}

func (t *table) useLocked(e *entry) error {
	if err := e.cookie.Use(); err != nil {
		return err
	}
	e.users++
	t.wake(e)
	return nil
}

// wake takes e off the resting list.
func (t *table) wake(e *entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.element != nil {
		t.resting.Remove(e.element)
		e.element = nil
	}
}

// unuse ends a useLocked.
func (t *table) unuse(e *entry) {
	e.mu.Lock()
	inner.Must(e.cookie.Unuse())
	var oldest *entry
	if e.users--; e.users == 0 && e.hidden {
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
func (t *table) dropLocked(e *entry, retire bool) {
	if e.cookie != nil {
		inner.Must(e.cookie.Relinquish(retire))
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
func (t *table) lockVacant(key string) *entry {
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
