package peer

import (
	"context"
	"fmt"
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

// A sourcePace also counts the reads that are under way, so that a stall of the source shows at once.
type sourcePace struct {
	pace
	reading sync.Map // its keys are of *time.Time, when each began
}

func (s *sourcePace) begin() (end func()) {
	began := new(time.Now())
	s.reading.Store(began, nil)
	return func() {
		s.note(time.Since(*began))
		s.reading.Delete(began)
	}
}

func (s *sourcePace) slowest() time.Duration {
	slowest := s.pace.slowest()
	for key := range s.reading.Range {
		began, _ := key.(*time.Time)
		slowest = max(slowest, time.Since(*began))
	}
	return slowest
}

// patience returns how long p may take.
func (n *Node) patience(p *peer) time.Duration {
	slowest := n.source.slowest()
	for _, other := range n.ring.Load().peers {
		if other != p {
			slowest = max(slowest, other.pace.slowest())
		}
	}
	return min(max(paceFactor*slowest, leastPatience), maxPatience)
}

// withPatience returns a context that ends when p has had its time for a request. That time can grow meanwhile.
func (n *Node) withPatience(ctx context.Context, p *peer, fill bool) (context.Context, func()) {
	share := time.Duration(1)
	if !fill { // another peer's request may be waiting for this one
		share = 3
	}
	ctx, cancel := context.WithCancelCause(ctx)
	began := time.Now()
	timer := time.AfterFunc(leastPatience/share, func() {
		for ctx.Err() == nil {
			waited := time.Since(began)
			select {
			case <-time.After(n.patience(p)/share - waited):
				if time.Since(began) >= n.patience(p)/share {
					cancel(fmt.Errorf("no answer in %v", time.Since(began).Round(100*time.Millisecond)))
				}
			case <-ctx.Done():
			}
		}
	})
	return ctx, func() {
		timer.Stop()
		cancel(nil)
	}
}
