// Package history has processes on two mounts and on the source read, rewrite, replace
// and rename files at once, and then proves that each result was allowed at its time.
// "make soak" runs the full counts; a plain test run does a seeded slice.
package history

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

var (
	opens   = flag.Int("history.opens", 2400, "how many opens to check, for each kind of source")
	seed    = flag.Uint64("history.seed", 1, "seed of the load")
	program = flag.String("history.program", "", "the program to test, in place of this tree's")
)

func TestMain(m *testing.M) {
	if job := os.Getenv(jobVariable); job != "" {
		os.Exit(work(job))
	}
	tk.Main(m)
}

// A sourceFunc returns what a mount needs to reach the store.
type sourceFunc func(t *testing.T, store string) (source string, flags []string)

var sources = map[string]sourceFunc{
	"folder": func(_ *testing.T, store string) (string, []string) { return store, nil },
	"delay": func(t *testing.T, store string) (string, []string) {
		spy := tk.NewSpy(t, store, spyfs.Options{ByHandle: true, Delay: 200 * time.Microsecond})
		go func() { // the server holds a descriptor for each inode that the kernel knows, so a long run has that forget
			for !tasks.Wait(t.Context().Done(), 30*time.Second) {
				forgetNames(spy.Dir)
			}
		}()
		return spy.Dir, nil
	},
	"sftp": func(t *testing.T, store string) (string, []string) {
		return "server:" + store, []string{"--ssh-command", "ssh -F " + tk.NewSSHD(t, 0).Config}
	},
}

// forgetNames has the kernel drop the unused names of one mount, by a remount that changes nothing. With drop_caches, the tests that run beside this would lose theirs.
func forgetNames(dir string) {
	if fd, err := unix.Fspick(unix.AT_FDCWD, dir, unix.FSPICK_CLOEXEC); err == nil { // the test may have ended
		_ = unix.FsconfigReconfigure(fd)
		_ = unix.Close(fd)
	}
}

func TestHistory(t *testing.T) {
	tk.Slow(t)
	tk.NeedRoot(t)
	for name, source := range sources {
		t.Run(name, func(t *testing.T) {
			history := record(t, source)
			counts := check(t, history, ways(false), judge)
			if counts[opRefused] > *opens/50 {
				t.Errorf("the kernel has refused %d opens, which should be rare", counts[opRefused])
			}
		})
	}
}

// check has a history judged, makes sure that it has events of each kind, and counts those.
func check(t *testing.T, history []event, ways []string, judge func([]event) []string) map[string]int {
	t.Helper()
	counts := map[string]int{}
	for _, e := range history {
		if counts[e.Kind]++; e.Kind == opRead && e.Version != 0 {
			counts[e.How]++
		}
	}
	t.Log(counts)
	if faults := judge(history); len(faults) > 0 {
		t.Errorf("%d faults, such as:\n%s", len(faults), strings.Join(faults[:min(len(faults), 8)], "\n"))
	}
	for _, kind := range slices.Concat(ways, []string{opPut, opRewrite, opRename, opRemove, opLink, opSwap}) {
		if counts[kind] == 0 {
			t.Errorf("the history has no %s", kind)
		}
	}
	return counts
}

func programOf(t *testing.T) string {
	t.Helper()
	if *program != "" {
		return *program
	}
	return tk.Binary(t)
}

// A load is the workers of one run.
type load struct {
	t       *testing.T
	logs    string
	began   int64
	workers []*tk.Process
}

func (l *load) start(j job) *tk.Process {
	l.t.Helper()
	j.ID, j.Seed, j.Began, j.Logs = len(l.workers)+1, *seed, l.began, l.logs
	line, err := json.Marshal(j)
	tk.Check(l.t, err)
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), jobVariable+"="+string(line))
	l.workers = append(l.workers, tk.Start(l.t, cmd))
	return l.workers[j.ID-1]
}

// stop returns what each worker did and saw.
func (l *load) stop() (history []event) {
	l.t.Helper()
	tk.WriteFile(l.t, l.logs+"/"+stopFile, nil)
	for i, p := range l.workers {
		tk.Equal(l.t, "exit status of a worker", p.Wait(), 0)
		for decoder := json.NewDecoder(tk.Open(l.t, fmt.Sprint(l.logs, "/", i+1), os.O_RDONLY)); decoder.More(); {
			var e event
			tk.Check(l.t, decoder.Decode(&e))
			history = append(history, e)
		}
	}
	return history
}

const readersPerMount = 4

// record runs the load on the source and on two mounts of it.
func record(t *testing.T, connect sourceFunc) []event {
	t.Helper()
	store := tk.Scratch(t)
	tk.Shell(t, store, "mkdir scratch")
	mount := func(wrapper ...string) string {
		source, flags := connect(t, store)
		return (&tk.Mount{T: t, Source: source, Flags: flags, Command: append(wrapper, programOf(t))}).Start().Dir
	}
	// No caller has a thread ID in the PID namespace of the second.
	roots := []string{store, mount(), mount(tk.Need(t, "unshare"), "--pid", "--fork", "--kill-child")}
	l := &load{t: t, logs: tk.Scratch(t), began: now()}
	var readers []*tk.Process
	for client, root := range roots {
		if l.start(job{Role: roleWriter, Root: root, Client: client}); client > 0 {
			l.start(job{Role: roleHolder, Root: root, Client: client})
			for range readersPerMount {
				readers = append(readers, l.start(job{Role: roleReader, Root: root, Client: client, Opens: *opens / (2 * readersPerMount)}))
			}
		}
	}
	for _, p := range readers {
		for !p.Exited() {
			time.Sleep(50 * time.Millisecond)
		}
	}
	return l.stop()
}
