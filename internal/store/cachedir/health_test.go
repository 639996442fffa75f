package cachedir

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
)

func TestEachSyncHasItsMinute(t *testing.T) {
	for _, c := range []struct {
		name         string
		syncs        []time.Duration
		rest, failAt time.Duration
		reader       bool
	}{
		{name: "two slow syncs", syncs: []time.Duration{59 * time.Second, 59 * time.Second}, rest: 2 * time.Second},
		{name: "a sync that hangs", syncs: []time.Duration{time.Hour}, failAt: SlowLimit},
		{name: "a stall after a sync", syncs: []time.Duration{10 * time.Second}, rest: time.Hour, failAt: 10*time.Second + StallLimit},
		{name: "a reader behind a sync", syncs: []time.Duration{10 * time.Second}, failAt: StallLimit, reader: true},
	} {
		dir := t.TempDir()
		synctest.Test(t, func(t *testing.T) {
			var takes time.Duration
			top, err := disk.OpenRootWith(dir, false, func(string, string) error { time.Sleep(takes); return nil })
			if err != nil {
				t.Fatal(err)
			}
			defer top.Close()
			r, start := &Root{Top: top, ended: make(chan struct{})}, time.Now()
			work := func() (err error) {
				for _, takes = range c.syncs {
					err = errors.Join(err, top.Sync())
				}
				time.Sleep(c.rest)
				return err
			}
			if c.reader {
				err = r.GuardRead(work, nil)
			} else {
				err = r.Guard(StallLimit, work, nil)
			}
			if took := time.Since(start); Abandoned(err) != (c.failAt > 0) || c.failAt > 0 && (took-c.failAt).Abs() > StallLimit/10 {
				t.Errorf("%s: %v after %v", c.name, err, took)
			}
			<-r.Tasks.Idle()
		})
	}
}
