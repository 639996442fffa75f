package peer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// An owner that has to fetch is as slow as the source. To give up on it then would only add to the source's load, on
// every node at once. So a peer is slow only beside the others: it gets paceFactor times as long as any other peer or the
// source has lately taken, within bounds.
const (
	leastPatience, maxPatience = 1500 * time.Millisecond, 30 * time.Second
	paceFactor                 = 4
	paceMemory                 = 10 * time.Second
)

// A pace is the longest that one party has lately taken to answer.
type pace struct {
	mu   sync.Mutex
	took time.Duration
	at   time.Time
}

func (p *pace) note(took time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if took >= p.took || time.Since(p.at) > paceMemory/2 {
		p.took, p.at = took, time.Now()
	}
}

func (p *pace) slowest() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.at) > paceMemory+paceFactor*p.took {
		return 0
	}
	return p.took
}

// A sourcePace also counts for how long the source has been silent, so that a stall shows at once.
type sourcePace struct {
	pace
	// Guarded by pace.mu.
	reading     int
	silentSince time.Time
	failed      bool // the last read has
}

func (s *sourcePace) begin() (end func(failed bool)) {
	began := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reading++; s.reading == 1 {
		s.silentSince = began
	}
	return func(failed bool) {
		s.note(time.Since(began))
		s.mu.Lock()
		defer s.mu.Unlock()
		s.reading, s.silentSince, s.failed = s.reading-1, time.Now(), failed
	}
}

func (s *sourcePace) slowest() time.Duration {
	slowest := s.pace.slowest()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reading > 0 {
		return max(slowest, time.Since(s.silentSince))
	}
	return slowest
}

func (s *sourcePace) isInTrouble() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failed || s.reading > 0 && time.Since(s.silentSince) >= leastPatience
}

// A peer has a pace for each of these. The first can include a wait for its source or another peer, and the second cannot.
type stage int

const (
	answering stage = iota // from the request to the last byte
	sending                // from the first byte to the last
	stages
)

// A timing is how long each stage of one answer has taken.
type timing [stages]time.Duration

// paces returns those of the peers but p that have lately answered, in order, or one of 0.
func (n *Node) paces(p *peer, of stage) (paces []time.Duration) {
	for _, other := range n.ring.Load().peers {
		if took := other.paces[of].slowest(); other != p && took > 0 {
			paces = append(paces, took)
		}
	}
	if slices.Sort(paces); paces == nil {
		return []time.Duration{0}
	}
	return paces
}

// patience returns how long p may take.
func (n *Node) patience(p *peer) time.Duration {
	return min(max(paceFactor*max(n.source.slowest(), slices.Max(n.paces(p, answering))), leastPatience), maxPatience)
}

// A peer can answer each request in time, and still hold every reader up. An answer lags if a stage takes leastLag, and lagFactor
// times as long as both the source and the median peer. That allows for the look-up, the open and the stats of a fill.
const leastLag, lagFactor = 250 * time.Millisecond, 10

var errLagging = errors.New("it is far slower than the source and the other peers")

// lags reports whether the answer that p has just given does.
func (n *Node) lags(p *peer, took timing) bool {
	for s := range stages {
		if took[s] >= leastLag {
			paces := n.paces(p, s)
			if usual := max(n.source.slowest(), paces[(len(paces)-1)/2]); usual > 0 && took[s] > lagFactor*usual {
				return true
			}
		}
	}
	return false
}

// A lag is how long readers have waited for answers of a peer that have lagged. Each that does not halves it.
type lag struct {
	mu     sync.Mutex
	waited time.Duration
	last   time.Time // of its answers
}

// note follows an answer, and returns an error once that is more than one failure would have cost. A peer
// whose answers come close together is only busy, however long each has queued.
func (l *lag) note(began time.Time, lags bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if gap := min(time.Since(began), time.Since(l.last)); !lags {
		l.waited /= 2
	} else if gap >= leastLag {
		l.waited += gap
	}
	if l.last = time.Now(); l.waited <= leastPatience {
		return nil
	}
	l.waited = 0
	return errLagging
}

// withPatience returns a context that ends when p has had its time for a request. That time can grow meanwhile. While p
// answers others of ours, this one may only be queued behind them, and gets up to paceFactor times as long. Once p has
// failed another, no time is left.
func (n *Node) withPatience(ctx context.Context, p *peer, fill bool) (context.Context, func()) {
	share := time.Duration(1)
	if !fill { // another peer's request may be waiting for this one
		share = 3
	}
	ctx, cancel := context.WithCancelCause(ctx)
	began := time.Now()
	left := func() time.Duration {
		patience, waited := n.patience(p)/share, time.Since(began)
		return min(patience-min(waited, p.standing(fill).silence()), min(paceFactor*patience, maxPatience)-waited)
	}
	failed := p.standing(fill).failed.Next()
	go func() {
		for wait := leastPatience / share; wait > 0; wait = left() {
			select {
			case <-time.After(wait):
			case <-failed:
				cancel(errGivenUp)
				return
			case <-ctx.Done():
				return
			}
		}
		cancel(fmt.Errorf("no answer in %v", time.Since(began).Round(100*time.Millisecond)))
	}()
	return ctx, func() { cancel(nil) }
}

var errGivenUp = errors.New("it has failed another request")
