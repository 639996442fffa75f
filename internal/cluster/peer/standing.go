package peer

import (
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// A peer that has failed is avoided, so that no reader waits for it twice. From time to time it gets a trial: a copy of a request
// that goes to the source, with nobody waiting. Only a real request shows that its disk and its own way to the source work.
const (
	firstPause, maxPause = time.Second, 30 * time.Second
	// forgiveAfter is how long it must have done well for the pause to start again from firstPause.
	forgiveAfter = time.Minute
)

// A standing says whether a peer is avoided.
type standing struct {
	failed tasks.Signal // each time that it comes to be

	mu       sync.Mutex
	failure  error // nil unless it is
	failedAt time.Time
	pause    time.Duration
	trialAt  time.Time
	onTrial  bool
	heardAt  time.Time // of its last good answer
}

func (s *standing) heard() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.heardAt = time.Now()
}

func (s *standing) silence() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Since(s.heardAt)
}

// reason returns why the peer is avoided, or nil.
func (s *standing) reason() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}

// admit reports whether the peer may be asked, and if not, whether the caller is to give it a trial.
func (s *standing) admit() (ask, trial bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if trial = s.failure != nil && !s.onTrial && !time.Now().Before(s.trialAt); trial {
		s.onTrial = true
	}
	return s.failure == nil, trial
}

// fail follows a request that has failed, and reports whether the peer was not avoided until then.
func (s *standing) fail(err error) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure != nil {
		return false
	} else if time.Since(s.failedAt) > forgiveAfter+s.pause {
		s.pause = 0
	}
	s.failLocked(err)
	s.failed.Broadcast()
	return true
}

func (s *standing) failLocked(err error) {
	s.failure, s.failedAt, s.pause = err, time.Now(), min(max(2*s.pause, firstPause), maxPause)
	s.trialAt = s.failedAt.Add(s.pause)
}

// endTrial takes the result of one. A refusal shows nothing either way.
func (s *standing) endTrial(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch s.onTrial = false; {
	case err == nil:
		s.failure = nil
	case isRefusal(err):
		s.trialAt = time.Now().Add(firstPause)
	default:
		s.failLocked(err)
	}
}
