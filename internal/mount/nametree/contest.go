package nametree

import (
	"maps"
	"time"
)

const (
	// contestTime is how long a name stays contested after it last changed hands.
	contestTime = 10 * time.Second
	// walkTime is the same for the folders on the way of a second walk. It is short, since
	// each walk through them asks the source meanwhile.
	walkTime = time.Second
)

// A contest is the time in which a name is handled with care. It goes by the last
// step alone, since the second walk may lead through other folders.
type contest struct {
	until  time.Time
	writes bool
}

func (t *Tree[T]) contestLocked(name string, lasts time.Duration, writes bool) {
	now := time.Now()
	if now.Sub(t.swept) > contestTime {
		maps.DeleteFunc(t.contested, func(_ string, c contest) bool { return now.After(c.until) })
		maps.DeleteFunc(t.retries, func(_ uint32, r retry[T]) bool { return now.After(r.until) })
		t.swept = now
	}
	c := t.contested[name]
	if c.writes = writes || c.writes && now.Before(c.until); now.Add(lasts).After(c.until) {
		c.until = now.Add(lasts)
	}
	t.contested[name] = c
}

// Contested reports whether a look-up of name may be part of a second walk, and
// whether that may be for writing.
func (t *Tree[T]) Contested(name string) (contested, writes bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.isContestedLocked(name), t.contested[name].writes
}

func (t *Tree[T]) isContestedLocked(name string) bool {
	c, ok := t.contested[name]
	return ok && time.Now().Before(c.until)
}
