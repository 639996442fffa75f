package culling

import (
	"sync/atomic"
	"time"
)

// progress shows what a culler does, across its runs.
type progress struct {
	objects, bytes atomic.Int64
	culling        atomic.Bool
	lastBeat       atomic.Int64 // Unix seconds; 0 while the culler waits for work
}

// Culled returns how many objects and bytes this process has culled.
func (p *progress) Culled() (objects, bytes int64) { return p.objects.Load(), p.bytes.Load() }

// Culling reports whether the cache was over its limits when this process last looked.
func (p *progress) Culling() bool { return p.culling.Load() }

// Stuck reports whether culling has been in one system call for longer than limit.
// It is for a watchdog.
func (p *progress) Stuck(limit time.Duration) bool {
	beat := p.lastBeat.Load()
	return beat != 0 && time.Since(time.Unix(beat+1, 0)) > limit
}

func (p *progress) beat() { p.lastBeat.Store(time.Now().Unix()) }
func (p *progress) rest() { p.lastBeat.Store(0) }
