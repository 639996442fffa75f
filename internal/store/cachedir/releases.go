package cachedir

import (
	"sync"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// releases gathers the blobs that go out of use, so that a warm open and close
// costs no write to the ledger.
type releases struct {
	mu      sync.Mutex
	amount  usage.Amount
	timer   *time.Timer // nil unless a report is due
	stopped bool
}

func (rs *releases) stop() {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.stopped = true
	if rs.timer != nil {
		rs.timer.Stop()
	}
}

// Released notes that a blob has become cullable.
func (r *Root) Released(bytes int64) {
	r.full.waitInVain.Store(false)
	rs := &r.releases
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.amount = rs.amount.Plus(usage.Amount{Bytes: bytes, Files: 1})
	if rs.timer == nil && !rs.stopped {
		rs.timer = time.AfterFunc(wakeInterval, func() {
			rs.mu.Lock()
			defer rs.mu.Unlock()
			if !rs.stopped {
				r.Tasks.Go(r.recordReleases)
			}
		})
	}
}

func (r *Root) recordReleases() {
	rs := &r.releases
	rs.mu.Lock()
	amount := rs.amount
	rs.amount, rs.timer = usage.Amount{}, nil
	rs.mu.Unlock()
	r.Record(usage.Change{Released: amount})
}
