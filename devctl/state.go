package devctl

import (
	"fmt"
	"strconv"
	"strings"
)

// State is what a read of the device gives.
type State struct {
	// Culling says that objects should be removed.
	Culling bool
	// The limits, in inodes and in blocks of the filesystem.
	FRun, FCull, FStop uint64
	BRun, BCull, BStop uint64
	// What has gone out of use since the last read, in files and in blocks.
	FReleased, BReleased uint64
}

type field struct {
	name  string
	value *uint64
}

func (s *State) fields() []field {
	return []field{
		{"frun", &s.FRun}, {"fcull", &s.FCull}, {"fstop", &s.FStop},
		{"brun", &s.BRun}, {"bcull", &s.BCull}, {"bstop", &s.BStop},
		{"freleased", &s.FReleased}, {"breleased", &s.BReleased},
	}
}

// String returns the state line, whose numbers are hexadecimal.
func (s State) String() string {
	line := "cull=0"
	if s.Culling {
		line = "cull=1"
	}
	for _, f := range s.fields() {
		line += fmt.Sprintf(" %s=%x", f.name, *f.value)
	}
	return line
}

// ParseState reads a state line. It skips fields that it does not know.
func ParseState(line string) (State, error) {
	values := map[string]uint64{}
	for word := range strings.FieldsSeq(line) {
		name, number, _ := strings.Cut(word, "=")
		if value, err := strconv.ParseUint(number, 16, 64); err == nil {
			values[name] = value
		}
	}
	culling, ok := values["cull"]
	if !ok {
		return State{}, fmt.Errorf("devctl: %q is no state line", line)
	}
	s := State{Culling: culling != 0}
	for _, f := range s.fields() {
		*f.value = values[f.name]
	}
	return s, nil
}
