package cache

import (
	"errors"
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// The pause between probes doubles from the first to the last. It starts over
// once the cache has stayed in service for as long as the last.
const (
	firstProbe = 250 * time.Millisecond
	lastProbe  = 16 * time.Second
)

// A supervisor sees a bound cache through failures and recoveries.
type supervisor struct {
	cache *Cache
	quit  chan struct{}
	done  chan struct{}
	err   error // set before done is closed

	asked   chan struct{} // has a value once there is a request
	mu      sync.Mutex
	request *request // nil unless someone waits for the next probe
}

// A request asks for a probe ahead of its time.
type request struct {
	deadline time.Time
	answered chan struct{}
}

// probeNow returns once the cache is in service, or a probe that began after the call has
// failed. On a disk that has stalled, only the first callers wait.
func (s *supervisor) probeNow() {
	s.mu.Lock()
	if s.request == nil {
		s.request = &request{time.Now().Add(cachedir.StallLimit), make(chan struct{})}
		s.asked <- struct{}{}
	}
	q := s.request
	s.mu.Unlock()
	select {
	case <-q.answered:
	case <-s.done:
	case <-time.After(time.Until(q.deadline)):
	}
}

// takeRequest follows a receive from s.asked.
func (s *supervisor) takeRequest() (q *request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	q, s.request = s.request, nil
	return q
}

// An opening is a root being opened, which takes as long as its disk does.
type opening struct {
	done chan struct{} // closed when the others are set
	root *cachedir.Root
	err  error
}

func (c *Cache) open(config cachedir.Config) *opening {
	o := &opening{done: make(chan struct{})}
	go func() {
		defer close(o.done)
		o.root, o.err = cachedir.Open(config)
	}()
	return o
}

// supervise starts with the root in service, or the opening that has stalled, or neither.
func (c *Cache) supervise(r *cachedir.Root, stalled *opening) *supervisor {
	s := &supervisor{cache: c, quit: make(chan struct{}), done: make(chan struct{}), asked: make(chan struct{}, 1)}
	go func() {
		defer close(s.done)
		if stalled != nil {
			r = s.admit(stalled)
		}
		s.err = s.run(r)
	}()
	return s
}

// stop waits for the last commit, but not for a disk that has stalled.
func (s *supervisor) stop() error {
	r := s.cache.root()
	close(s.quit)
	if r != nil {
		tasks.Wait(r.Ended(), cachedir.SlowLimit)
	}
	limit := cachedir.StallLimit
	if r != nil && tasks.Closed(r.Ended()) && errors.Is(r.Cause(), cachedir.ErrWithdrawn) {
		limit = cachedir.SlowLimit
	}
	if !tasks.Wait(s.done, limit) {
		return cachedir.ErrStalled
	}
	return s.err
}

func (s *supervisor) run(r *cachedir.Root) error {
	c := s.cache
	for pause := firstProbe; ; pause = min(2*pause, lastProbe) {
		if r != nil {
			since := time.Now()
			if !s.awaitFailure(r) {
				return s.retire(r)
			}
			c.mu.Lock()
			c.failLocked(r.Cause())
			c.mu.Unlock()
			if time.Since(since) > lastProbe {
				pause = firstProbe
			}
			// This waits out every stuck call, so none can land among the next root's files.
			_ = s.retire(r)
		}
		var q *request
		select {
		case <-s.quit:
			return nil
		case <-s.asked:
			q = s.takeRequest()
		case <-time.After(pause):
		}
		c.mu.Lock()
		probe := c.open(c.config)
		c.mu.Unlock()
		if r = s.admit(probe); q != nil {
			close(q.answered)
		}
	}
}

// awaitFailure reports false if the cache is withdrawn first.
func (s *supervisor) awaitFailure(r *cachedir.Root) bool {
	for {
		select {
		case <-s.quit:
			return false
		case <-r.Ended():
			return true
		case <-s.asked:
			if !r.Healthy() {
				s.asked <- struct{}{}
				return true
			}
			close(s.takeRequest().answered)
		}
	}
}

// retire takes r out of service, and closes it.
func (s *supervisor) retire(r *cachedir.Root) (err error) {
	s.cache.current.CompareAndSwap(r, nil) // unless a later Bind has replaced it
	s.cache.changed.Broadcast()
	for _, v := range s.cache.volumes.list() {
		err = errors.Join(err, v.Withdraw(r))
	}
	return errors.Join(err, r.Close())
}

// admit waits for an opening, and puts its root in service.
func (s *supervisor) admit(o *opening) *cachedir.Root {
	c := s.cache
	<-o.done
	c.mu.Lock()
	log := c.config.Log
	wanted := o.err == nil && c.supervisor == s && c.state.Fire(evRecover) == nil
	if wanted {
		c.serveLocked(o.root)
	}
	c.mu.Unlock()
	switch {
	case wanted:
		log.Info("cache is back in service", "dir", o.root.Dir)
		return o.root
	case o.err == nil:
		_ = o.root.Close() // the cache was withdrawn meanwhile, and nothing was stored
	default:
		log.Debug("cache is still out of service", "cause", o.err)
	}
	return nil
}
