// Package delegation lets a member of a cluster know that nothing in a folder has changed, because
// whoever changes anything there must first recall its delegation.
//
// A holder registers a folder, and a writer its intent. Each reads what the other kind has registered in the
// same transaction, so whichever comes second sees the first. A holder then gives up; a writer recalls. The keys,
// in which FOLDER is a path in lower case with a slash after each name, and UNIQUE starts with the member's ID:
//
//	held/FOLDER\0UNIQUE     a delegation
//	intent/FOLDER\0UNIQUE   an intent to change the folder, or a file in it
//	tree/FOLDER\0UNIQUE     an intent that reaches all that is under the folder too
package delegation

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const heldPrefix, intentPrefix, treePrefix = "held/", "intent/", "tree/"

// A Scope is a folder, with the files in it.
type Scope struct {
	Folder string
	Under  bool // and with all that is under it
}

// fold makes one folder of those that a source such as SMB may not tell apart. Elsewhere that only costs a recall.
func fold(folder string) string { return strings.ToLower(strings.ToUpper(folder)) }

func (s Scope) covers(folder string) bool {
	folder, own := fold(folder), fold(s.Folder)
	return own == folder || s.Under && store.Under(folder, own)
}

// prefix returns what the keys about s start with, after their kind.
func (s Scope) prefix() string {
	prefix := strings.TrimPrefix(fold(s.Folder)+"/", "/")
	if !s.Under {
		prefix += "\x00"
	}
	return prefix
}

func keyOf(s *cluster.Session, kind, folder string) string {
	return s.Key(kind) + Scope{Folder: folder}.prefix() + s.Unique()
}

func parseKey(s *cluster.Session, kind string, key []byte) (folder, member string) {
	folder, unique, _ := strings.Cut(strings.TrimPrefix(string(key), s.Key(kind)), "\x00")
	member, _, _ = strings.Cut(unique, "/")
	return strings.TrimSuffix(folder, "/"), member
}

func keysAt(prefix string) clientv3.Op {
	return clientv3.OpGet(prefix, clientv3.WithPrefix(), clientv3.WithKeysOnly())
}

// A Table has one member's delegations and intents. It is safe for concurrent use.
type Table struct {
	member *cluster.Member
	asked  chan *Delegation

	mu      sync.Mutex
	held    map[string]*Delegation // by their folders, with those that are being asked for
	barred  *simplelru.LRU[string, bar]
	intents map[Scope]*intent
	trash   map[*cluster.Session][]string // the keys that are yet to be deleted

	granted, recalled, recalls, expelled, failed, waits atomic.Int64
	waited, longestWait                                 atomic.Int64
}

// NewTable returns the table of a member. Call [Table.Run].
func NewTable(member *cluster.Member) *Table {
	t := &Table{
		member: member, asked: make(chan *Delegation, maxAsked), held: map[string]*Delegation{}, intents: map[Scope]*intent{},
		trash: map[*cluster.Session][]string{},
	}
	t.barred, _ = simplelru.NewLRU[string, bar](4*Max, nil) // fails only for no size
	return t
}

// tidyPause is how often keys are deleted, in one batch.
const tidyPause = 500 * time.Millisecond

// Run asks for delegations and ends what is idle, until quit is closed.
func (t *Table) Run(quit <-chan struct{}) {
	go t.askAll(quit)
	for !tasks.Wait(quit, tidyPause) {
		t.endIdle()
		t.mu.Lock()
		t.endIdleIntentsLocked()
		trash := t.trash
		t.trash = map[*cluster.Session][]string{}
		t.mu.Unlock()
		for s, keys := range trash {
			for some := range slices.Chunk(keys, cluster.MaxOps) {
				ops := make([]clientv3.Op, len(some))
				for i, key := range some {
					ops[i] = clientv3.OpDelete(key)
				}
				_, _ = s.Do(s.Context(), ops...) // or they go with the session
			}
		}
	}
}

// Counts are a table's figures. Their JSON is part of "status --json".
type Counts struct {
	Held     int   `json:"delegations"`
	Granted  int64 `json:"delegations_granted"`
	Recalled int64 `json:"delegations_recalled"` // from this member
	// Recalls counts the holders that this member has asked to let go, and Expelled those that did not answer.
	Recalls  int64 `json:"recalls_sent"`
	Expelled int64 `json:"members_expelled"`
	// Waits counts the changes that had to wait, and Failed those that gave up.
	Waits       int64   `json:"writer_waits"`
	Failed      int64   `json:"writer_failures"`
	Waited      float64 `json:"writer_wait_seconds"`
	LongestWait float64 `json:"longest_writer_wait_seconds"`
}

// Counts returns its figures.
func (t *Table) Counts() Counts {
	c := Counts{
		Granted: t.granted.Load(), Recalled: t.recalled.Load(), Recalls: t.recalls.Load(), Expelled: t.expelled.Load(), Waits: t.waits.Load(),
		Failed: t.failed.Load(), Waited: time.Duration(t.waited.Load()).Seconds(), LongestWait: time.Duration(t.longestWait.Load()).Seconds(),
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, d := range t.held {
		if tasks.Closed(d.decided) && d.session.Left() > 0 {
			c.Held++
		}
	}
	return c
}
