package offline

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// A server answers each call as its present answer does.
type server struct {
	*watch
	answer atomic.Pointer[func(context.Context) error]
	probes atomic.Int64
}

func answers(err error) func(context.Context) error {
	return func(context.Context) error { return err }
}

func silent(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func (s *server) set(answer func(context.Context) error) { s.answer.Store(&answer) }

func (s *server) call(ctx context.Context) error { return (*s.answer.Load())(ctx) }

func withServer(t *testing.T, story func(*testing.T, *server)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := new(server)
		s.set(answers(nil))
		probe := func(ctx context.Context) error { s.probes.Add(1); return s.call(ctx) }
		s.watch = (&watch{probe: probe, heard: new(source.Pulse), oneLogin: true, after: DefaultAfter, pause: serverPause, log: slog.New(slog.DiscardHandler)}).start(nil)
		go s.run(t.Context())
		story(t, s)
	})
}

func took(action func()) time.Duration {
	began := time.Now()
	action()
	return time.Since(began)
}

func TestOnlyTheFirstCallWaitsOutASilence(t *testing.T) {
	withServer(t, func(t *testing.T, s *server) {
		time.Sleep(time.Hour)
		tk.Equal(t, "probes of an idle source", s.probes.Load(), 0)
		s.set(silent)
		tk.Equal(t, "the first wait", took(func() { tk.Is(t, s.do(t.Context(), s.call), errCutOff) }), DefaultAfter)
		tk.Equal(t, "the second", took(func() { tk.Is(t, s.do(t.Context(), s.call), errOffline) }), 0)
		_, err := change(t.Context(), s.watch, func(context.Context) (int, error) { panic("a change was sent") }, nil)
		tk.Is(t, err, unix.EROFS)

		time.Sleep(time.Hour)
		s.set(answers(nil))
		time.Sleep(probeLimit + s.pause)
		synctest.Wait()
		tk.Check(t, s.do(t.Context(), s.call))
		tk.Equal(t, "outages", s.phase.Load().Outages, 1)
	})
}

func TestAProbeBehindReadsThatArriveIsNoSilence(t *testing.T) {
	withServer(t, func(t *testing.T, s *server) {
		s.set(func(context.Context) error { time.Sleep(time.Minute); return nil })
		go func() {
			for range 40 {
				time.Sleep(3 * time.Second)
				s.heard.Beat()
			}
		}()
		tk.Check(t, s.do(t.Context(), s.call))
		time.Sleep(2 * time.Minute)
		tk.Equal(t, "outages", s.phase.Load().Outages, 0)
	})
}

func TestAResultThatComesTooLateIsUndone(t *testing.T) {
	withServer(t, func(t *testing.T, s *server) {
		s.set(silent)
		var undone atomic.Int64
		_, err := ask(t.Context(), s.watch, func(context.Context) (int64, error) { time.Sleep(time.Minute); return 7, nil }, undone.Store)
		tk.Is(t, err, errCutOff)
		time.Sleep(time.Minute)
		tk.Equal(t, "undone", undone.Load(), 7)
	})
}

func TestARefusalOutlastsAnOutage(t *testing.T) {
	withServer(t, func(t *testing.T, s *server) {
		s.set(answers(&source.Failure{Errno: source.ErrAway, Refused: true}))
		tk.Is(t, s.do(t.Context(), s.call), source.ErrAway)
		for _, answer := range []func(context.Context) error{answers(source.ErrAway), silent} {
			s.set(answer)
			time.Sleep(time.Hour)
			tk.Equal(t, "state", s.phase.Load().State, Refused)
		}
		s.set(answers(nil))
		time.Sleep(30 * time.Second)
		tk.Equal(t, "state", s.phase.Load().State, Online)
	})
}

func TestAnOddErrorEndsNoOutage(t *testing.T) {
	withServer(t, func(t *testing.T, s *server) {
		s.set(answers(source.ErrAway))
		tk.Is(t, s.do(t.Context(), s.call), errCutOff)
		s.set(answers(unix.EMFILE))
		time.Sleep(time.Minute)
		tk.Equal(t, "state", s.phase.Load().State, Offline)
	})
}
