package history

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/anishathalye/porcupine"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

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

// judgeEachRead is judge for close-to-open alone: while a change is under way, one client may see it, and another not yet.
func judgeEachRead(history []event) (faults []string) {
	changes := map[string][]event{}
	for _, e := range history {
		if e.Kind != opRead {
			changes[e.Group] = append(changes[e.Group], e)
		}
	}
	for _, group := range changes {
		faults = append(faults, judge(group)...)
	}
	for i := 0; i < len(history) && len(faults) < 100; i++ {
		if e := history[i]; e.Kind == opRead {
			faults = append(faults, judge(append(slices.Clip(changes[e.Group]), e))...)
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
		if tk.Equal(t, name, len(judge(c.history)), c.faults); name == "back in time" {
			c.faults = 0
		}
		tk.Equal(t, name+", by each read", len(judgeEachRead(c.history)), c.faults)
	}
}
