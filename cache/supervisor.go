package cache

import (
	"errors"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/root"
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
}

func (c *Cache) supervise(r *root.Root) *supervisor {
	s := &supervisor{cache: c, quit: make(chan struct{}), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		s.err = s.run(r)
	}()
	return s
}

// stop waits for the last commit, but not for a disk that has stalled.
func (s *supervisor) stop() error {
	r := s.cache.service.Root()
	close(s.quit)
	if r != nil {
		tasks.Wait(r.Ended(), root.SlowLimit)
	}
	limit := root.StallLimit
	if r != nil && tasks.Closed(r.Ended()) && errors.Is(r.Cause(), root.ErrWithdrawn) {
		limit = root.SlowLimit
	}
	if !tasks.Wait(s.done, limit) {
		return root.ErrStalled
	}
	return s.err
}

func (s *supervisor) run(r *root.Root) error {
	c := s.cache
	for pause := firstProbe; ; pause = min(2*pause, lastProbe) {
		if r != nil {
			since := time.Now()
			select {
			case <-s.quit:
				return s.retire(r)
			case <-r.Ended():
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
		if tasks.Wait(s.quit, pause) {
			return nil
		}
		r = s.probe()
	}
}

func (s *supervisor) retire(r *root.Root) (err error) {
	s.cache.service.SetRoot(nil)
	for _, m := range s.cache.service.Members() {
		err = errors.Join(err, m.Withdraw())
	}
	return errors.Join(err, r.Close())
}

// probe opens the root afresh, and puts it in service if that works.
func (s *supervisor) probe() *root.Root {
	c := s.cache
	c.mu.Lock()
	config := c.config
	c.mu.Unlock()
	r, err := root.Open(config, &c.service)
	if err != nil {
		config.Log.Debug("cache is still out of service", "cause", err)
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.Fire(evRecover) == nil { // or else it is being withdrawn
		c.service.SetRoot(r)
		config.Log.Info("cache is back in service", "dir", config.Dir)
	}
	return r
}
