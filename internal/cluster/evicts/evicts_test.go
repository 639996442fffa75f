package evicts

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// A world is all that a Follower acts on.
type world struct {
	t *testing.T
	*Follower
	leave context.CancelFunc

	mu       sync.Mutex
	noted    map[string]int64
	last     int64
	withheld map[int64][]string
	serving  bool
	saved    string
	caughtOn []string // the paths that catch-ups have evicted
	failure  error
}

type peers struct{ *world }

func (w *world) with(fn func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	fn()
}

func (p peers) Withhold(evict int64, paths []string) func() error {
	p.with(func() { p.withheld[evict] = paths })
	return func() error { return nil }
}

func (p peers) Release(evict int64)     { p.with(func() { delete(p.withheld, evict) }) }
func (p peers) SetServing(serving bool) { p.with(func() { p.serving = serving }) }

func inWorld(t *testing.T, test func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, noted: map[string]int64{}, leave: func() {}}
		w.restart()
		test(w)
	})
}

func (w *world) restart() {
	w.leave()
	synctest.Wait()
	w.withheld = map[int64][]string{}
	w.Follower = New(Config{
		Cluster: "test", Peers: peers{w}, Log: slog.New(slog.DiscardHandler),
		LoadMark: func() (string, error) { return w.saved, nil }, SaveMark: func(mark string) error { w.with(func() { w.saved = mark }); return nil },
		Evict: func(_ context.Context, paths []string) (err error) {
			w.with(func() {
				if err = w.failure; err == nil {
					w.caughtOn = append(w.caughtOn, slices.Sorted(slices.Values(paths))...)
				}
			})
			return err
		},
	})
	var ctx context.Context
	ctx, w.leave = context.WithCancel(w.t.Context())
	go w.Follow(ctx, func(_ context.Context, after int64) (noted map[string]int64, upTo int64, _ error) {
		if w.with(func() { noted, upTo = maps.Clone(w.noted), w.last+1 }); after > upTo {
			after = 0
		}
		maps.DeleteFunc(noted, func(_ string, revision int64) bool { return revision <= after })
		return noted, upTo, nil
	})
	synctest.Wait()
}

// note enters an evict, and returns its first message.
func (w *world) note(path string) (m cluster.Message) {
	w.with(func() {
		m = cluster.Message{Withhold: [][]byte{[]byte(path)}, EvictID: cluster.EvictID{Revision: w.last + 10, Previous: w.last}}
		w.last, w.noted[path] = m.EvictID.Revision, m.EvictID.Revision
	})
	return m
}

func (w *world) carryOut(m cluster.Message) {
	tk.Check(w.t, w.Withhold(m))
	w.Begin(m.EvictID)(true)
}

func (w *world) is(want string) {
	w.t.Helper()
	w.with(func() {
		tk.Equal(w.t, "the state", fmt.Sprint("serving ", w.serving, ", withheld ", slices.Sorted(maps.Keys(w.withheld)), ", caught up on ", w.caughtOn), want)
	})
}

func TestAnEvictThatCameIsNotRepeated(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.note("a"), w.note("b")
		w.carryOut(b)
		w.carryOut(a)
		tk.Check(t, w.Withhold(a))
		w.is("serving true, withheld [], caught up on []")
		time.Sleep(time.Hour)
		w.restart()
		w.is("serving true, withheld [], caught up on []")
	})
}

func TestTheMarkPassesNoUnfinishedEvict(t *testing.T) {
	inWorld(t, func(w *world) {
		slow, quick := w.note("slow"), w.note("quick")
		tk.Check(t, w.Withhold(slow))
		w.Begin(slow.EvictID)
		w.carryOut(quick)
		time.Sleep(time.Hour)
		w.is("serving true, withheld [10], caught up on []")
		w.restart()
		w.is("serving true, withheld [], caught up on [quick slow]")
	})
}

func TestAnEvictThatIsLeftHalfwayIsFinished(t *testing.T) {
	inWorld(t, func(w *world) {
		w.note("unheard")
		w.carryOut(w.note("whole"))
		tk.Check(t, w.Withhold(w.note("left")))
		failed := w.note("failed")
		tk.Check(t, w.Withhold(failed))
		w.Begin(failed.EvictID)(false)
		w.with(func() { w.failure = errors.New("the cache is away") })
		time.Sleep(time.Hour)
		w.is("serving true, withheld [30 40], caught up on []")
		w.with(func() { w.failure = nil })
		time.Sleep(2 * maxPause)
		w.restart()
		w.is("serving true, withheld [], caught up on [failed left unheard]")
	})
}

func TestNothingIsServedBeforeTheCatchUp(t *testing.T) {
	for _, mark := range []string{"", "other 100", "test x", "test 100"} { // the last is from before etcd lost its data
		inWorld(t, func(w *world) {
			w.note("a")
			w.saved, w.failure = mark, errors.New("the cache is away")
			w.restart()
			w.is("serving false, withheld [], caught up on []")
			w.with(func() { w.failure = nil })
			time.Sleep(maxPause)
			w.restart()
			w.is("serving true, withheld [], caught up on [a]")
		})
	}
}
