// Package transcript replays what the kernel's /dev/cachefiles answered.
package transcript

import (
	"errors"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// A Device is what the transcript is played against.
type Device struct {
	Reopen func()
	Write  func(cwd, text string) error
	Read   func(size int) (string, error)
	Poll   func() int
	// OpenAgain opens the device while it is open.
	OpenAgain func() error
	// Skip reports whether a step cannot reach this device.
	Skip func(step, arg string) bool
}

func answer(err error) string {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return strings.Replace(unix.ErrnoName(errno), "ENOTSUP", "EOPNOTSUPP", 1)
	} else if err != nil {
		return err.Error()
	}
	return "ok"
}

// Play returns how many answers it has compared.
func Play(t *testing.T, d Device) (compared int) {
	t.Helper()
	root, cwd := tk.NewLoop(t, "ext4", 128<<20).Dir, "/"
	text := strings.ReplaceAll(string(tk.ReadFile(t, "../testdata/cachefiles-device.tsv")), "$ROOT", root)
	for i, line := range strings.Split(strings.TrimSpace(text), "\n") {
		fields := append(strings.Split(line, "\t"), "", "")
		step, arg, want := fields[0], fields[1], fields[2]
		if strings.HasPrefix(step, "#") || d.Skip(step, arg) {
			continue
		}
		size, _ := strconv.Atoi(arg)
		var got string
		switch step {
		case "fresh":
			d.Reopen()
		case "cd":
			cwd = arg
		case "touch":
			tk.WriteFile(t, arg, nil)
			tk.Check(t, os.Chmod(arg, 0o600))
		case "write":
			command, err := strconv.Unquote(arg)
			tk.Check(t, err)
			got = answer(d.Write(cwd, command))
		case "write-long":
			got = answer(d.Write(cwd, "tag "+strings.Repeat("x", size-4)))
		case "read":
			state, err := d.Read(size)
			if got, _, _ = strings.Cut(state, " "); err != nil {
				got = answer(err)
			} else if got == "" {
				got = "empty"
			}
		case "poll":
			got = strconv.Itoa(d.Poll())
		case "open":
			got = answer(d.OpenAgain())
		default:
			t.Fatalf("line %d: no step %q", i+1, step)
		}
		if want != "" {
			compared++
		}
		if got != want {
			t.Errorf("line %d: %s %s: got %s, want %s", i+1, step, arg, got, want)
		}
	}
	return compared
}
