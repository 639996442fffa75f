package peer

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestTrialsGetRarer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s standing
		broken := errors.New("broken")
		nextTrial := func() time.Duration {
			for began := time.Now(); ; time.Sleep(time.Second / 2) {
				ask, trial := s.admit()
				if tk.Equal(t, "it is asked", ask, false); trial {
					_, second := s.admit()
					tk.Equal(t, "it has two trials at once", second, false)
					return time.Since(began)
				}
			}
		}
		tk.Equal(t, "the first failure is news", s.fail(broken), true)
		tk.Equal(t, "the second is", s.fail(broken), false)
		for _, seconds := range []time.Duration{1, 2, 4, 8, 16, 30, 30} {
			tk.Equal(t, "the pause", nextTrial(), seconds*time.Second)
			s.endTrial(broken)
		}
		nextTrial()
		s.endTrial(ErrMissing)
		tk.Equal(t, "the pause after a refusal", nextTrial(), firstPause)
		s.endTrial(nil)
		tk.Check(t, s.reason())
		s.fail(broken)
		tk.Equal(t, "the pause of one that fails again at once", nextTrial(), maxPause)
		s.endTrial(nil)
		time.Sleep(2 * forgiveAfter)
		s.fail(broken)
		tk.Equal(t, "the pause of one that has done well", nextTrial(), firstPause)
	})
}

func TestAPeerIsSlowOnlyBesideTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := ringOf("1", "2", "3")
		r := n.ring.Load()
		asked, other := r.peers[r.urls[0]], r.peers[r.urls[1]]
		wait := func(fill bool) time.Duration {
			began := time.Now()
			ctx, cancel := n.withPatience(t.Context(), asked, fill)
			defer cancel()
			<-ctx.Done()
			defer time.Sleep(time.Hour)
			return time.Since(began)
		}
		tk.Equal(t, "with nothing to compare", wait(true), leastPatience)
		tk.Equal(t, "for what it has", wait(false), leastPatience/3)
		asked.paces[answering].note(time.Second)
		tk.Equal(t, "after it was slow itself", wait(true), leastPatience)
		other.paces[answering].note(time.Second)
		tk.Equal(t, "after another was", wait(true), paceFactor*time.Second)
		tk.Equal(t, "long after that", wait(true), leastPatience)
		time.AfterFunc(time.Second, asked.asOwner.heard)
		tk.Equal(t, "after it has answered another", wait(true), time.Second+leastPatience)
		for i := range time.Duration(10) {
			time.AfterFunc(i*time.Second, asked.asOwner.heard)
		}
		tk.Equal(t, "while it keeps answering others", wait(true), paceFactor*leastPatience)
		time.AfterFunc(time.Second, func() { asked.asOwner.fail(errLagging) })
		tk.Equal(t, "once it has failed another", wait(true), time.Second)
		end := n.source.begin()
		time.AfterFunc(2*time.Second, func() { end(false) })
		tk.Equal(t, "while the source stalls", wait(true), paceFactor*2*time.Second)
		defer n.source.begin()(false)
		tk.Equal(t, "while it hangs", wait(true), maxPatience)
	})
}

// The others are slow to answer too, since they ask it for what they lack.
func TestAPeerOnASlowLinkLags(t *testing.T) {
	n := ringOf("1", "2", "3")
	r := n.ring.Load()
	asked, other := r.peers[r.urls[0]], r.peers[r.urls[1]]
	other.paces[answering].note(400 * time.Millisecond)
	other.paces[sending].note(5 * time.Millisecond)
	tk.Equal(t, "an answer that is late lags", n.lags(asked, timing{answering: time.Second, sending: 5 * time.Millisecond}), false)
	trickles := timing{answering: time.Second, sending: 900 * time.Millisecond}
	tk.Equal(t, "one that trickles does", n.lags(asked, trickles), true)
	n.source.note(100 * time.Millisecond)
	tk.Equal(t, "it does beside a slow source", n.lags(asked, trickles), false)
}

func TestABusyPeerDoesNotLag(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var l lag
		answers := func(count int, every, took time.Duration, lags bool) (err error) {
			for i := 0; i < count && err == nil; i++ {
				time.Sleep(every)
				err = l.note(time.Now().Add(-took), lags)
			}
			return err
		}
		tk.Check(t, answers(1000, 10*time.Millisecond, time.Second, true))
		tk.Check(t, answers(10, time.Second, time.Second, false))
		tk.Check(t, answers(4, time.Minute, 300*time.Millisecond, true))
		tk.Is(t, answers(2, time.Minute, 300*time.Millisecond, true), errLagging)
	})
}
