package devctl_test

import (
	"errors"
	"log/slog"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/culling"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/transcript"
)

func TestKernelTranscript(t *testing.T) {
	var binding *culling.Binding
	var session *devctl.Session
	reopen := func() {
		if binding != nil {
			tk.Check(t, binding.Close())
		}
		binding = culling.NewBinding(slog.New(slog.DiscardHandler), func() {})
		session = devctl.NewSession(binding)
	}
	defer reopen()
	compared := transcript.Play(t, transcript.Device{
		Reopen: reopen,
		Write:  func(cwd, text string) error { return session.Write(cwd, text) },
		Read:   func(size int) (string, error) { return session.Read(size) },
		Poll:   func() int { return binding.Poll() },
		Skip:   func(step, _ string) bool { return step == "open" }, // a session is one open
	})
	tk.Equal(t, "answers compared", compared, 111)
}

func TestStateLine(t *testing.T) {
	const line = "cull=0 frun=8f1 fcull=663 fstop=147 brun=a64 bcull=746 bstop=31e freleased=0 breleased=0"
	state, err := devctl.ParseState(line + " future=x")
	tk.Check(t, err)
	tk.Equal(t, "state", state, devctl.State{FRun: 2289, FCull: 1635, FStop: 327, BRun: 2660, BCull: 1862, BStop: 798})
	tk.Equal(t, "line", state.String(), line)
	if _, err := devctl.ParseState(""); err == nil {
		t.Fatal("an empty line was taken for a state")
	}
}

func FuzzParse(f *testing.F) {
	for _, line := range []string{"", "\n", "brun 9%\nx", "bstop %", "debug 0x7", "tag a b ", "cull\ta/b", "frun 99999999999999999999%"} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		c, err := devctl.Parse(line)
		if err != nil {
			if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EOPNOTSUPP) {
				t.Fatalf("an error that the kernel never gives: %v", err)
			}
			return
		}
		if again, err := devctl.Parse(c.String()); err != nil || again != c || strings.ContainsAny(c.Arg, "\n\x00") {
			t.Fatalf("%#v reads back as %#v: %v", c, again, err)
		}
		settings := devctl.DefaultSettings()
		_ = settings.Apply(c)
		tk.Check(t, settings.Limits.Validate())
	})
}
