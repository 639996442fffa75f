// Package history has processes on two mounts and on the source read, rewrite, replace
// and rename files at once, and then proves that each result was allowed at its time.
// "make soak" runs the full counts; a plain test run does a seeded slice.
package history

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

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
		go func() { // the server holds a descriptor for each inode that the kernel knows, so a long run has that forget
			for !tasks.Wait(t.Context().Done(), 30*time.Second) {
				_ = os.WriteFile("/proc/sys/vm/drop_caches", []byte("2"), 0)
			}
		}()
		return tk.NewSpy(t, store, spyfs.Options{ByHandle: true, Delay: 200 * time.Microsecond}).Dir, nil
	},
	"sftp": func(t *testing.T, store string) (string, []string) {
		return "server:" + store, []string{"--ssh-command", "ssh -F " + tk.NewSSHD(t, 0).Config}
	},
}

func TestHistory(t *testing.T) {
	tk.Slow(t)
	tk.NeedRoot(t)
	for name, source := range sources {
		t.Run(name, func(t *testing.T) {
			history := record(t, source)
			counts := map[string]int{}
			for _, e := range history {
				if counts[e.Kind]++; e.Kind == opRead && e.Version != 0 {
					counts[e.How]++
				}
			}
			if t.Log(counts); counts[opRefused] > *opens/50 {
				t.Errorf("the kernel has refused %d opens, which should be rare", counts[opRefused])
			}
			if faults := judge(history); len(faults) > 0 {
				t.Errorf("%d faults, such as:\n%s", len(faults), strings.Join(faults[:min(len(faults), 8)], "\n"))
			}
			for _, kind := range slices.Concat(ways(), []string{opPut, opRewrite, opRename, opRemove, opLink, opSwap}) {
				if counts[kind] == 0 {
					t.Errorf("the history has no %s", kind)
				}
			}
		})
	}
}

const readersPerMount = 4

// record runs the load, and returns what each process did and saw.
func record(t *testing.T, connect sourceFunc) (history []event) {
	t.Helper()
	store, logs, binary := tk.Scratch(t), tk.Scratch(t), *program
	if binary == "" {
		binary = tk.Binary(t)
	}
	tk.Shell(t, store, "mkdir scratch")
	mount := func(wrapper ...string) string {
		source, flags := connect(t, store)
		return (&tk.Mount{T: t, Source: source, Flags: flags, Command: append(wrapper, binary)}).Start().Dir
	}
	// No caller has a thread ID in the PID namespace of the second.
	roots := []string{store, mount(), mount(tk.Need(t, "unshare"), "--pid", "--fork", "--kill-child")}
	began, id := now(), 0
	start := func(j job) *tk.Process {
		id++
		j.ID, j.Seed, j.Began, j.Logs = id, *seed, began, logs
		line, err := json.Marshal(j)
		tk.Check(t, err)
		cmd := exec.Command(os.Args[0])
		cmd.Env = append(os.Environ(), jobVariable+"="+string(line))
		return tk.Start(t, cmd)
	}
	var readers, others []*tk.Process
	for client, root := range roots {
		others = append(others, start(job{Role: roleWriter, Root: root, Client: client}))
		if client > 0 {
			others = append(others, start(job{Role: roleHolder, Root: root, Client: client}))
			for range readersPerMount {
				readers = append(readers, start(job{Role: roleReader, Root: root, Client: client, Opens: *opens / (2 * readersPerMount)}))
			}
		}
	}
	for _, p := range readers {
		for !p.Exited() {
			time.Sleep(50 * time.Millisecond)
		}
	}
	tk.WriteFile(t, logs+"/"+stopFile, nil)
	for _, p := range slices.Concat(readers, others) {
		tk.Equal(t, "exit status of a worker", p.Wait(), 0)
	}
	for i := range id {
		for decoder := json.NewDecoder(tk.Open(t, fmt.Sprint(logs, "/", i+1), os.O_RDONLY)); decoder.More(); {
			var e event
			tk.Check(t, decoder.Decode(&e))
			history = append(history, e)
		}
	}
	return history
}

// A group's state is the version under each of its names, or 0 where there is none.
type state [groupSize]uint64

func step(s state, e event) (allowed bool, next state) {
	switch was := s[e.Name]; e.Kind {
	case opRead:
		return was == e.Version, s
	case opPut, opRewrite:
		s[e.Name] = e.Version
	case opSwap:
		s[e.Name], s[e.Other] = s[e.Other], was
	default:
		if e.Missing || was == 0 {
			return e.Missing && was == 0, s
		}
		// A rename between two names of one file does nothing.
		if e.Kind == opRemove || e.Kind == opRename && s[e.Other] != was {
			s[e.Name] = 0
		}
		if e.Kind != opRemove {
			s[e.Other] = was
		}
	}
	return true, s
}

var model = porcupine.Model{
	Init: func() any { return state{} },
	Step: func(before, input, _ any) (bool, any) {
		s, _ := before.(state)
		e, _ := input.(event)
		return step(s, e)
	},
}

// judge returns what is wrong with a history.
func judge(history []event) (faults []string) {
	groups := map[string][]porcupine.Operation{}
	for _, e := range history {
		if e.Fault != "" {
			faults = append(faults, e.String())
		} else if e.Kind != opRefused {
			groups[e.Group] = append(groups[e.Group], porcupine.Operation{Input: e, Call: e.Began, Return: e.Ended})
		}
	}
	for _, group := range slices.Sorted(maps.Keys(groups)) {
		ops := groups[group]
		if porcupine.CheckOperations(model, ops) {
			continue
		}
		// The shortest history that fails ends at the fault. It has every change that had begun by then.
		slices.SortFunc(ops, func(a, b porcupine.Operation) int { return int(a.Return - b.Return) })
		for end := range ops {
			part := slices.DeleteFunc(slices.Clone(ops), func(op porcupine.Operation) bool {
				e, _ := op.Input.(event)
				return op.Call > ops[end].Return || e.Kind == opRead && op.Return > ops[end].Return
			})
			if !porcupine.CheckOperations(model, part) {
				story := "no order explains the last of:"
				for _, op := range ops[max(end-12, 0) : end+1] {
					story += fmt.Sprint("\n    ", op.Input)
				}
				faults = append(faults, story)
				break
			}
		}
	}
	return faults
}

func TestJudge(t *testing.T) {
	put := func(version uint64, began int64) event {
		return event{Kind: opPut, Version: version, Began: began, Ended: began + 10}
	}
	read := func(version uint64, began int64) event {
		return event{Kind: opRead, Version: version, Began: began, Ended: began + 1}
	}
	for name, c := range map[string]struct {
		history []event
		faults  int
	}{
		"either during a change":  {[]event{put(1, 0), put(2, 20), read(1, 21), read(2, 23)}, 0},
		"stale":                   {[]event{put(1, 0), put(2, 20), read(1, 31)}, 1},
		"back in time":            {[]event{put(1, 0), put(2, 20), read(2, 21), read(1, 23)}, 1},
		"missing":                 {[]event{put(1, 0), read(0, 11)}, 1},
		"under a name that moved": {[]event{put(1, 0), {Kind: opRename, Other: 1, Began: 11, Ended: 12}, read(1, 13)}, 1},
		"torn":                    {[]event{{Kind: opRead, Fault: "short"}}, 1},
	} {
		tk.Equal(t, name, len(judge(c.history)), c.faults)
	}
}
