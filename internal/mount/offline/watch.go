package offline

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A State is how a source stands. Its text is part of "status --json".
type State string

// The states.
const (
	Online  State = "online"
	Offline State = "offline"
	// Refused sources are there, and have turned us away. Only their letting us in again ends that.
	Refused State = "refused"
)

// A Phase is the time for which a source is in one state.
type Phase struct {
	State  State
	Since  time.Time
	Reason string // "" while it is online
	// Returned is when the last outage has ended, or zero.
	Returned time.Time
	Outages  int64

	outage chan struct{} // closed when the next outage begins, or has begun
	ended  chan struct{}
}

// Ended is closed when the next phase begins.
func (p *Phase) Ended() <-chan struct{} { return p.ended }

const (
	// A probe follows the last after one of these, unless the source is online. That of a folder
	// may set off an automount, which systemd gives up on if it fails five times in 10 s.
	serverPause, folderPause, refusedPause = time.Second, 4 * time.Second, 10 * time.Second
	// probeLimit is how long one may hang in an outage, before the next tries a new connection.
	probeLimit = 10 * time.Second
	// stragglerPatience is how long the end of an outage waits for the changes that it has cut off.
	stragglerPatience = 5 * time.Second
	// A call is slow after this part of the time that the source may be silent for.
	slowPart = 5
)

// A watch decides whether a source is away. No call does that by itself, since one may be slow
// or fail for reasons of its own. It only has the source probed.
type watch struct {
	probe func(context.Context) error
	heard *source.Pulse
	// oneLogin says that a refusal may be of all that we ask.
	oneLogin bool
	after    time.Duration
	pause    time.Duration // between the probes of an outage
	log      *slog.Logger

	phase      atomic.Pointer[Phase]
	suspicions chan struct{}
	doubting   atomic.Bool // a probe is due for a call that was refused
	stragglers tasks.Group // the changes that are under way

	mu      sync.Mutex
	verdict chan struct{} // closed when the next probe to begin has ended
}

// start takes why the source is away, if it is.
func (w *watch) start(away error) *watch {
	w.suspicions, w.verdict = make(chan struct{}, 1), make(chan struct{})
	w.phase.Store(&Phase{State: Online, Since: time.Now(), outage: make(chan struct{}), ended: make(chan struct{})})
	w.decide(away)
	return w
}

func (w *watch) slow() time.Duration { return w.after / slowPart }

// suspect has the source probed. It does not block.
func (w *watch) suspect() (verdict <-chan struct{}) {
	w.mu.Lock()
	defer w.mu.Unlock()
	select {
	case w.suspicions <- struct{}{}:
	default:
	}
	return w.verdict
}

// run probes whenever that is due, until ctx ends.
func (w *watch) run(ctx context.Context) {
	for {
		var due <-chan time.Time
		suspicions := w.suspicions
		switch w.phase.Load().State {
		case Offline:
			due, suspicions = time.After(w.pause), nil
		case Refused:
			due = time.After(refusedPause)
		}
		select {
		case <-ctx.Done():
			return
		case <-suspicions:
		case <-due:
		}
		w.mu.Lock()
		verdict := w.verdict
		w.verdict = make(chan struct{})
		w.mu.Unlock()
		if err := w.probeOnce(ctx); ctx.Err() == nil {
			w.decide(err)
		}
		close(verdict)
	}
}

// Silent returns the error for a source that has not answered for so long.
func Silent(silence time.Duration) error {
	return source.Fail(source.ErrAway, "no answer for %v", silence)
}

func (w *watch) probeOnce(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	result, began := make(chan error, 1), time.Now()
	go func() { result <- w.probe(ctx) }()
	for {
		// The call that has set it off has waited already. On a slow link, it queues behind reads.
		left, online := w.after-w.slow()-min(time.Since(began), w.heard.Silence()), w.phase.Load().State == Online
		if !online {
			left = max(probeLimit, w.after) - time.Since(began)
		}
		switch {
		case left > 0:
		case !online:
			return Silent(w.after)
		default:
			w.decide(Silent(w.after))
			began = time.Now()
			continue
		}
		select {
		case err := <-result:
			if err == nil {
				w.heard.Beat()
			}
			return err
		case <-time.After(left):
		}
	}
}

// decide takes the result of a probe.
func (w *watch) decide(err error) {
	old := w.phase.Load()
	next := &Phase{State: Online, Returned: old.Returned, Outages: old.Outages, outage: old.outage, ended: make(chan struct{})}
	switch {
	case err == nil:
	case isRefusal(err):
		next.State, next.Reason = Refused, err.Error()
	case source.IsOutage(err) && old.State == Online:
		next.State, next.Reason = Offline, err.Error()
	default:
		return
	}
	switch {
	case next.State == old.State:
		return
	case old.State == Offline:
		tasks.Wait(w.stragglers.Idle(), stragglerPatience) // or they might land after later ones
		next.outage = make(chan struct{})
	case next.State == Offline:
		next.Outages++
	}
	if next.Since = time.Now(); old.State == Offline {
		next.Returned = next.Since.Add(returnMargin)
	}
	w.phase.Store(next)
	close(old.ended)
	switch next.State {
	case Offline:
		close(old.outage)
		w.log.Warn("offline: serving what is stored, read-only", "cause", next.Reason)
	case Refused:
		w.log.Warn("refused by the source: nothing stored is served in its place", "cause", next.Reason)
	default:
		w.log.Info("online: the source answers again", "after", time.Since(old.Since).Round(time.Second))
	}
}

// returnMargin covers the moment between dating a phase and its taking effect.
const returnMargin = 100 * time.Millisecond
