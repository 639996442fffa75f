package source

import (
	"io"
	"math"
	"sync/atomic"
	"time"
)

// A Pulse says when a server was last heard from. On a slow link, that tells a long answer from none.
// It is safe for concurrent use.
type Pulse struct{ last atomic.Pointer[time.Time] }

// Beat notes that something has come from the server.
func (p *Pulse) Beat() { p.last.Store(new(time.Now())) }

// Silence returns how long ago that was.
func (p *Pulse) Silence() time.Duration {
	if last := p.last.Load(); last != nil {
		return time.Since(*last)
	}
	return math.MaxInt64
}

// Watch returns r, with a Beat for all that is read from it.
func (p *Pulse) Watch(r io.ReadCloser) io.ReadCloser { return watched{r, p} }

type watched struct {
	io.ReadCloser
	pulse *Pulse
}

func (w watched) Read(p []byte) (int, error) {
	n, err := w.ReadCloser.Read(p)
	if n > 0 {
		w.pulse.Beat()
	}
	return n, err
}
