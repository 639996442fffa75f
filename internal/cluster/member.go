package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// startPatience is how long Start waits for etcd.
	startPatience = 3 * time.Second
	retryPause    = 200 * time.Millisecond
)

// A Handler is what a member does for the others.
type Handler struct {
	// Receive carries a message out. An urgent one must not take long, and must not wait for another member.
	Receive func(context.Context, Message) error
	// Ended drops all that rests on a session. It is called before the others are told.
	Ended func(*Session)
	// Missed says that messages may have passed the member by, since it was not live for a time.
	Missed func(context.Context)
}

// A Member is one mount in a cluster. It is safe for concurrent use.
type Member struct {
	Config
	handler Handler
	prefix  string
	client  *clientv3.Client // nil until etcd has let us log in; set before any session

	session atomic.Pointer[Session] // nil between two
	changed tasks.Signal            // at each heartbeat, and each change of session
	trouble atomic.Pointer[trouble] // nil since a heartbeat
	// known is the last roster to have been read, which outlasts its session. nil before any.
	known        atomic.Pointer[roster]
	knownChanged tasks.Signal
	running      context.Context
	stop         context.CancelFunc
	done         chan struct{}
}

// A trouble is a time out of touch with etcd.
type trouble struct {
	since time.Duration // by Now
	last  error
}

// New returns a member that has yet to be started.
func New(cfg Config) *Member {
	return &Member{Config: cfg, prefix: "/cachefilesd-go/" + cfg.Name + "/"}
}

// Start joins the cluster, and does so again whenever that is needed. If etcd is away,
// that is no error. If it refuses us, it is.
func (m *Member) Start(handler Handler) error {
	m.running, m.stop = context.WithCancel(context.Background())
	m.handler, m.done = handler, make(chan struct{})
	changed, known := m.changed.Next(), m.knownChanged.Next()
	go m.run(m.running)
	if tasks.Wait(changed, startPatience); m.Session() != nil {
		tasks.Wait(known, startPatience)
	}
	if err := m.Trouble(); isRefusal(err) {
		m.Close()
		return fmt.Errorf("etcd: %w; check the certificates, the user and its rights to %s", err, m.prefix)
	}
	return nil
}

func isRefusal(err error) bool {
	for _, refusal := range []error{rpctypes.ErrAuthFailed, rpctypes.ErrUserEmpty, rpctypes.ErrPermissionDenied} {
		if errors.Is(err, refusal) {
			return true
		}
	}
	return err != nil && strings.Contains(err.Error(), "tls: ") // gRPC keeps only the text
}

// Close leaves the cluster.
func (m *Member) Close() {
	m.stop()
	<-m.done
}

// Trouble returns why the member is out of touch with etcd, or nil.
func (m *Member) Trouble() error {
	if t := m.trouble.Load(); t != nil {
		return t.last
	}
	return nil
}

// note logs each loss and return of etcd once.
func (m *Member) note(err error) {
	defer m.changed.Broadcast()
	switch before := m.trouble.Load(); {
	case err == nil && before != nil:
		m.trouble.Store(nil)
		m.Log.Info("in touch with etcd again")
	case err == nil:
	case before != nil:
		m.trouble.Store(&trouble{before.since, err})
	default:
		if m.trouble.Store(&trouble{Now(), err}); !isRefusal(err) {
			m.Log.Warn("out of touch with etcd; reads will ask the source, and changes will fail", "cause", err)
		}
	}
}

func (m *Member) run(ctx context.Context) {
	defer close(m.done)
	var last *Session
	for missed := false; ctx.Err() == nil; missed = true {
		s, err := m.join(ctx, last)
		if err != nil {
			if ctx.Err() == nil {
				m.note(err)
			}
			pause := retryPause
			if isRefusal(err) {
				pause = m.Lease
			}
			tasks.Wait(ctx.Done(), pause)
			continue
		}
		if m.session.Store(s); missed {
			go m.handler.Missed(s.running)
		}
		s.serve()
		m.session.Store(nil)
		m.handler.Ended(s)
		last = s
	}
	if last != nil {
		leaving, cancel := context.WithTimeout(context.Background(), m.attemptLimit())
		defer cancel()
		_ = last.leave(leaving) // or else the others will expel it
	}
	if m.client != nil {
		_ = m.client.Close() // nothing is under way
	}
}

// attemptLimit is how long one request may take, before the next goes to another server.
func (m *Member) attemptLimit() time.Duration { return min(max(m.Lease/4, time.Second), 5*time.Second) }

func (m *Member) connect(ctx context.Context) error {
	cfg, err := m.Etcd.clientConfig()
	if err != nil || m.client != nil {
		return err
	}
	// Only a login waits for the server. The client must outlast ctx, to leave the cluster.
	lasting, cancel := context.WithCancel(context.Background())
	defer context.AfterFunc(ctx, cancel)()
	if cfg.Context = lasting; cfg.Username != "" {
		anonymous := cfg
		anonymous.Username, anonymous.Password, cfg.DialTimeout = "", "", startPatience
		client, err := clientv3.New(anonymous)
		if err != nil {
			return err
		}
		defer func() { _ = client.Close() }() // it has changed nothing
		if err := m.reach(ctx, client); err != nil {
			return err
		}
	}
	m.client, err = clientv3.New(cfg)
	return err
}

// Session returns the present session, if the member may act on it, and else nil.
func (m *Member) Session() *Session {
	if s := m.session.Load(); s != nil && s.Left() > 0 {
		return s
	}
	return nil
}

// Await waits until Session has one. Once the member has been in trouble for patience, it fails at once.
func (m *Member) Await(ctx context.Context, patience time.Duration) (*Session, error) {
	for {
		changed := m.changed.Next()
		if s := m.Session(); s != nil {
			return s, nil
		} else if t := m.trouble.Load(); t != nil && Now()-t.since > patience {
			return nil, fmt.Errorf("out of touch with etcd: %w", t.last)
		}
		select {
		case <-changed:
		case <-time.After(retryPause):
		case <-ctx.Done():
			return nil, fmt.Errorf("out of touch with etcd: %w", cmp.Or(m.Trouble(), ctx.Err()))
		}
	}
}

// Members describes the live members, as far as this one knows them.
func (m *Member) Members() []Description {
	if s := m.session.Load(); s != nil {
		return s.roster.live()
	}
	return nil
}

// LastKnown is Members as of when this one was last in touch. changed is closed when that may be otherwise.
func (m *Member) LastKnown() (members []Description, changed <-chan struct{}) {
	changed = m.knownChanged.Next()
	if r := m.known.Load(); r != nil {
		members = r.live()
	}
	return members, changed
}
