package delegation

import (
	"context"
	"errors"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// Linger is how long an intent stands after its last use. So a burst of changes costs one transaction,
	// and nobody gets a delegation on where something has been moved to for this long.
	Linger = 2 * time.Second
	// etcdPatience is what a writer allows for an election or a restart of etcd, beside a lease for its holders.
	etcdPatience = 5 * time.Second
)

// An intent keeps all members from having a delegation in its scope.
type intent struct {
	scope   Scope
	session *cluster.Session
	key     string

	ready chan struct{} // closed when the holders have let go, or err is set
	err   error

	// Guarded by Table.mu.
	users int
	moves bool          // it has been used for a rename or a link
	used  time.Duration // by cluster.Now
}

func (s Scope) intentKind() string {
	if s.Under {
		return treePrefix
	}
	return intentPrefix
}

// coveringLocked returns an intent of this member that covers scope, or nil.
func (t *Table) coveringLocked(scope Scope) *intent {
	if i := t.intents[scope]; i != nil || len(t.intents) == 0 {
		return i
	}
	for folder := scope.Folder; ; folder = store.FolderOf(folder) {
		if i := t.intents[Scope{folder, true}]; i != nil || folder == "" {
			return i
		}
	}
}

func (t *Table) endIdleIntentsLocked() {
	for scope, i := range t.intents {
		if i.users == 0 && tasks.Closed(i.ready) && cluster.Now()-i.used > Linger {
			delete(t.intents, scope)
			t.trash[i.session] = append(t.trash[i.session], i.key)
		}
	}
}

// AwaitIntents waits until this member's intents have stood for as long as others count on. Call it before leaving the cluster.
func (t *Table) AwaitIntents() {
	var last time.Duration
	t.mu.Lock()
	for _, i := range t.intents {
		if i.moves {
			last = max(last, i.used)
		}
	}
	t.mu.Unlock()
	time.Sleep(last + Linger - cluster.Now())
}

// A Change is the right to change what is in some scopes. End it.
type Change struct {
	table   *Table
	session *cluster.Session
	intents []*intent
}

// Begin waits until no member holds a delegation in scopes. moves says that something is to get another name.
func (t *Table) Begin(ctx context.Context, moves bool, scopes ...Scope) (*Change, error) {
	if s := t.member.Session(); s != nil {
		if c := t.use(s, moves, scopes, false); c != nil {
			return c, nil
		}
	}
	began := time.Now()
	c, err := t.begin(ctx, moves, scopes)
	waited := int64(time.Since(began))
	t.waits.Add(1)
	t.waited.Add(waited)
	for longest := t.longestWait.Load(); waited > longest && !t.longestWait.CompareAndSwap(longest, waited); {
		longest = t.longestWait.Load()
	}
	if err != nil && ctx.Err() == nil {
		t.failed.Add(1)
	}
	return c, err
}

func (t *Table) begin(ctx context.Context, moves bool, scopes []Scope) (*Change, error) {
	for {
		reaching, cancel := context.WithTimeout(ctx, t.member.Lease+etcdPatience)
		s, err := t.member.Await(reaching, etcdPatience)
		if cancel(); err != nil {
			return nil, err
		}
		c := t.use(s, moves, scopes, true)
		for _, i := range c.intents {
			select {
			case <-i.ready:
				err = errors.Join(err, i.err)
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
		if err == nil && c.Stands() {
			return c, nil
		} else if c.End(); err != nil && !errors.Is(err, cluster.ErrEnded) {
			return nil, err
		}
		tasks.Wait(ctx.Done(), 10*time.Millisecond)
	}
}

// use returns a Change with the intents that cover scopes. With register, it registers those that it lacks. Without, it returns nil unless all are ready.
func (t *Table) use(s *cluster.Session, moves bool, scopes []Scope, register bool) *Change {
	c := &Change{table: t, session: s}
	var added []*intent
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, scope := range scopes {
		i := t.coveringLocked(scope)
		if i != nil && i.session != s {
			delete(t.intents, i.scope)
			i = nil
		}
		if !register && (i == nil || !tasks.Closed(i.ready)) {
			return nil
		} else if i == nil {
			i = &intent{scope: scope, session: s, key: keyOf(s, scope.intentKind(), scope.Folder), ready: make(chan struct{})}
			t.intents[scope], added = i, append(added, i)
		}
		c.intents = append(c.intents, i)
	}
	for _, i := range c.intents {
		i.users, i.moves = i.users+1, i.moves || moves
	}
	if len(added) > 0 {
		go t.register(s, added)
	}
	return c
}

// register goes on though its callers give up, since others may have joined them.
func (t *Table) register(s *cluster.Session, intents []*intent) {
	err := t.recallFor(s, intents)
	if err != nil && s.Context().Err() != nil { // whichever wait that has cut short
		err = cluster.ErrEnded
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, i := range intents {
		if i.err, i.used = err, cluster.Now(); err != nil {
			if t.trash[s] = append(t.trash[s], i.key); t.intents[i.scope] == i {
				delete(t.intents, i.scope)
			}
		}
		close(i.ready)
	}
}

func (t *Table) recallFor(s *cluster.Session, intents []*intent) error {
	ops, scopes := s.LimboOps(), make([]Scope, len(intents))
	for n, i := range intents {
		ops, scopes[n] = append(ops, keysAt(s.Key(heldPrefix)+i.scope.prefix()), s.Put(i.key, "")), i.scope
	}
	t.endIn(scopes)
	ctx, cancel := context.WithTimeout(s.Context(), t.member.Lease+etcdPatience)
	defer cancel()
	response, err := s.Do(ctx, ops...)
	if err != nil {
		return err
	}
	messages := map[string]cluster.Message{}
	for n, scope := range scopes {
		told := map[string]bool{s.ID: true}
		for _, kv := range response.Responses[2+2*n].GetResponseRange().Kvs {
			_, holder := parseKey(s, heldPrefix, kv.Key)
			if m := messages[holder]; !told[holder] && scope.Under {
				m.RecallUnder = append(m.RecallUnder, []byte(scope.Folder))
				messages[holder] = m
			} else if !told[holder] {
				m.Recall = append(m.Recall, []byte(scope.Folder))
				messages[holder] = m
			}
			told[holder] = true
		}
	}
	// Each holder has a lease of its own length.
	ctx, cancel = s.WhileInTouch(t.member.Lease + etcdPatience)
	defer cancel()
	if len(messages) > 0 {
		t.recalls.Add(int64(len(messages)))
		expelled, err := s.Insist(ctx, messages)
		for _, member := range expelled {
			t.expelled.Add(1)
			t.member.Log.Warn("a member did not answer a recall, and is taken for dead", "member", member)
		}
		if err != nil {
			return err
		}
	}
	if cluster.InLimbo(response.Responses) {
		return s.AwaitNoLimbo(ctx)
	}
	return nil
}

// Stands reports whether all has been as Begin has left it. If not, others may have got delegations meanwhile.
func (c *Change) Stands() bool { return c.session.Left() > 0 }

// End lets the intents go after Linger.
func (c *Change) End() {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	for _, i := range c.intents {
		i.users, i.used = i.users-1, cluster.Now()
	}
}

// Session returns the one that the intents are in.
func (c *Change) Session() *cluster.Session { return c.session }

// Tell sends a message to all the other members, and waits for as long as etcd answers.
func (c *Change) Tell(ctx context.Context, message cluster.Message) error {
	inTouch, cancel := c.session.WhileInTouch(c.table.member.Lease + etcdPatience)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	return c.session.Tell(inTouch, message)
}
