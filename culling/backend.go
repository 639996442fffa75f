package culling

import (
	"math"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// A need is what a cache asks of its culler.
type need struct {
	culling bool
	excess  usage.Amount // about how much must go
	lags    bool         // excess may not shrink until the filesystem has caught up
	recount bool         // the cache's count of its usage is in doubt, and a scan would mend it
	// released is a running sum of what has gone out of use.
	released usage.Amount
	// nothingToCull stays true after setNothingToCull, until something other than
	// a release makes another scan worthwhile.
	nothingToCull bool

	// ours says that the objects are our blobs, with pins, stamps and parts. The rest is only for those.
	ours, adaptive bool
	overCap        bool // and not only short of room on its filesystem
	used, capacity int64
	slack          usage.Amount // the part of excess that lies between the run and cull limits
	now            int64        // by the cache's clock
	unnamed        usage.Amount // stored or about to be, and not yet to be seen by a scan
	added          usage.Amount // a running sum of what has got a name
	// overdue is set by the culler. It has waited in vain for new objects to become cullable.
	overdue bool
}

// urgent reports whether a cull limit is passed, and not only a run limit.
func (n need) urgent() bool { return n.excess.Bytes > n.slack.Bytes || n.excess.Files > n.slack.Files }

// latest returns the latest date that an object can rightly have.
func (n need) latest() int64 {
	if !n.ours {
		return math.MaxInt64
	}
	return n.now + int64(time.Hour) // a scan takes time
}

// A backend is a cache as its culler sees it: one of ours, or the kernel's.
// Each dir is at path, which is relative to cache/.
type backend interface {
	need() (need, error)
	// cull removes an object, or gives EBUSY if it is in use.
	cull(dir *disk.File, path, name string) error
	// isAttached reports whether a file is removed with another, and not by itself.
	isAttached(dir *disk.File, name string) bool
	// beginCount is called before a scan, and what it returns after.
	beginCount(forVictims bool) (counted func(found usage.Amount) error, _ error)
	// reaped hears of what was deleted from the graveyard.
	reaped(freed usage.Amount)
	// setNothingToCull tells writers not to wait for space.
	setNothingToCull() error
}
