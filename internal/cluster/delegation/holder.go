package delegation

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
)

const (
	// Max is how many delegations a member holds.
	Max      = 4096
	maxAsked = 256
	// idleLife is how long one lasts without a use, and crowdedLife the same while there is no room for more.
	idleLife, crowdedLife = 10 * time.Minute, time.Minute
	// After a conflict, a folder is not asked for during one lease, and then during twice as long each time, up to maxBar.
	maxBar = time.Minute
)

// A Delegation says that no member has changed a folder, or a file in it that has one name, since it was granted.
type Delegation struct {
	table   *Table
	folder  string
	session *cluster.Session
	key     string
	drop    func() // runs once, and holds up any later call until it has
	decided chan struct{}
	ended   atomic.Bool
	used    atomic.Int64 // by cluster.Now
}

type bar struct{ until, lasts time.Duration }

// Ask returns a delegation on folder, or nil if there is none to be had now. Only what the source says
// from then on is covered by it. drop is called when it ends, and must not wait for long.
func (t *Table) Ask(folder string, drop func()) *Delegation {
	s := t.member.Session()
	if s == nil {
		return nil
	}
	d := &Delegation{table: t, folder: folder, session: s, key: keyOf(s, heldPrefix, folder), drop: sync.OnceFunc(drop), decided: make(chan struct{})}
	d.used.Store(int64(cluster.Now()))
	t.mu.Lock()
	old, asked := t.held[folder], false
	if old == nil && t.mayAskLocked(folder) {
		select {
		case t.asked <- d:
			t.held[folder], asked = d, true
		default:
		}
	}
	if t.mu.Unlock(); old != nil { // for a folder that has had its path
		old.Release()
	}
	if !asked {
		return nil
	}
	select {
	case <-d.decided:
	case <-s.Context().Done():
		d.Release()
	}
	if d.ended.Load() {
		return nil
	}
	t.granted.Add(1)
	return d
}

// MayAsk reports whether Ask has a chance. It does not wait for etcd.
func (t *Table) MayAsk(folder string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.mayAskLocked(folder) && t.member.Session() != nil
}

func (t *Table) mayAskLocked(folder string) bool {
	b, _ := t.barred.Peek(folder)
	return len(t.held) < Max && cluster.Now() >= b.until && t.coveringLocked(Scope{Folder: folder}) == nil
}

func (t *Table) barLocked(folder string) {
	b, _ := t.barred.Get(folder)
	if cluster.Now() > b.until+maxBar {
		b.lasts = 0
	}
	b.lasts = max(min(2*b.lasts, maxBar), t.member.Lease)
	t.barred.Add(folder, bar{cluster.Now() + b.lasts, b.lasts})
}

// askAll asks for as many at once as have gathered.
func (t *Table) askAll(quit <-chan struct{}) {
	for {
		select {
		case d := <-t.asked:
			batch := []*Delegation{d}
			for len(t.asked) > 0 && len(batch) < (cluster.MaxOps-3)/2 {
				batch = append(batch, <-t.asked)
			}
			t.ask(batch)
		case <-quit:
			return
		}
	}
}

func (t *Table) ask(batch []*Delegation) {
	s := batch[len(batch)-1].session
	ops := append(s.LimboOps(), keysAt(s.Key(treePrefix)))
	for _, d := range batch {
		ops = append(ops, keysAt(s.Key(intentPrefix)+Scope{Folder: d.folder}.prefix()), s.Put(d.key, ""))
	}
	ctx, cancel := context.WithTimeout(s.Context(), t.member.Lease)
	defer cancel()
	response, err := s.Do(ctx, ops...)
	var trees []Scope
	if err == nil {
		for _, kv := range response.Responses[2].GetResponseRange().Kvs {
			folder, _ := parseKey(s, treePrefix, kv.Key)
			trees = append(trees, Scope{folder, true})
		}
	}
	for i, d := range batch {
		t.mu.Lock()
		refused := err != nil || d.session != s || cluster.InLimbo(response.Responses) || response.Responses[3+2*i].GetResponseRange().Count > 0 ||
			slices.ContainsFunc(trees, func(tree Scope) bool { return tree.covers(d.folder) })
		if refused && !d.ended.Load() {
			t.barLocked(d.folder)
		}
		if refused || d.ended.Load() { // its key may have been deleted before it was put
			t.endLocked(d)
			t.trash[s] = append(t.trash[s], d.key)
		}
		t.mu.Unlock()
		close(d.decided)
	}
}

// Left returns for how long d is sure to hold, and counts as a use of it. It does not block.
func (d *Delegation) Left() time.Duration {
	if d.ended.Load() {
		return 0
	}
	d.used.Store(int64(cluster.Now()))
	return d.session.Left()
}

// Ended reports whether d is over for good.
func (d *Delegation) Ended() bool { return d.ended.Load() }

func (t *Table) endLocked(d *Delegation) {
	if d.ended.Store(true); t.held[d.folder] == d {
		delete(t.held, d.folder)
	}
}

// Release gives d up.
func (d *Delegation) Release() {
	d.table.end(func(other *Delegation) bool { return other == d }, false)
}

// end ends the delegations that match, and returns how many there were. Each stays in the table until it
// has been dropped, so that a second recall waits for that too.
func (t *Table) end(match func(*Delegation) bool, conflict bool) (count int64) {
	var ending []*Delegation
	t.mu.Lock()
	for _, d := range t.held {
		if !match(d) {
			continue
		} else if ending = append(ending, d); !d.ended.Swap(true) && conflict {
			t.barLocked(d.folder)
			count++
		}
	}
	t.mu.Unlock()
	for _, d := range ending {
		d.drop()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, d := range ending {
		t.endLocked(d)
		t.trash[d.session] = append(t.trash[d.session], d.key)
	}
	return count
}

func (t *Table) endIn(scopes []Scope) int64 {
	return t.end(func(d *Delegation) bool {
		return slices.ContainsFunc(scopes, func(s Scope) bool { return s.covers(d.folder) })
	}, true)
}

// Recall ends the delegations that another member's message names.
func (t *Table) Recall(message cluster.Message) {
	var scopes []Scope
	for _, folder := range message.Recall {
		scopes = append(scopes, Scope{Folder: string(folder)})
	}
	for _, folder := range message.RecallUnder {
		scopes = append(scopes, Scope{Folder: string(folder), Under: true})
	}
	t.recalled.Add(t.endIn(scopes))
}

// Ended ends all that rests on a session.
func (t *Table) Ended(s *cluster.Session) {
	t.end(func(d *Delegation) bool { return d.session == s }, false)
}

func (t *Table) endIdle() {
	life := idleLife
	if t.mu.Lock(); len(t.held) >= Max {
		life = crowdedLife
	}
	t.mu.Unlock()
	t.end(func(d *Delegation) bool { return cluster.Now()-time.Duration(d.used.Load()) > life }, false)
}
