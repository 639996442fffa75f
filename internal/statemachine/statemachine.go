// Package statemachine puts types on looplab/fsm and draws its machines.
package statemachine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/looplab/fsm"
)

// ErrIllegal is wrapped by the error for an event that the state forbids.
var ErrIllegal = errors.New("illegal state transition")

// A Rule allows Event in each of the states From, and leads to To.
type Rule[S, E ~string] struct {
	Event E
	From  []S
	To    S
}

// A Spec describes one kind of machine.
type Spec[S, E ~string] struct {
	name    string
	initial S
	events  fsm.Events
	// An FSM weighs about 10 KB and is slow to make, so a Machine borrows one for each event.
	spare sync.Pool
}

// Define returns the Spec of the machine called name.
func Define[S, E ~string](name string, initial S, rules []Rule[S, E]) *Spec[S, E] {
	spec := &Spec[S, E]{name: name, initial: initial}
	for _, r := range rules {
		desc := fsm.EventDesc{Name: string(r.Event), Dst: string(r.To)}
		for _, from := range r.From {
			desc.Src = append(desc.Src, string(from))
		}
		spec.events = append(spec.events, desc)
	}
	return spec
}

// New returns a machine in the initial state.
func (s *Spec[S, E]) New() Machine[S, E] { return Machine[S, E]{spec: s, state: s.initial} }

// Next returns the state that event leads to, or false if that is not allowed. It
// is for objects that are too many, or change too often, to have a Machine each.
func (s *Spec[S, E]) Next(from S, event E) (S, bool) {
	for _, desc := range s.events {
		if desc.Name == string(event) && slices.Contains(desc.Src, string(from)) {
			return S(desc.Dst), true
		}
	}
	return from, false
}

// Mermaid draws the machine as a Mermaid state diagram.
func (s *Spec[S, E]) Mermaid() (string, error) {
	return fsm.VisualizeForMermaidWithGraphType(fsm.NewFSM(string(s.initial), s.events, nil), fsm.StateDiagram)
}

// A Machine is the state of one object. The object's lock guards it.
type Machine[S, E ~string] struct {
	spec  *Spec[S, E]
	state S
}

// State returns the current state.
func (m *Machine[S, E]) State() S { return m.state }

// Check returns the error that Fire would, and changes nothing.
func (m *Machine[S, E]) Check(event E) error {
	if _, allowed := m.spec.Next(m.state, event); allowed {
		return nil
	}
	return m.refusal(event)
}

// Fire applies event, or changes nothing and returns an ErrIllegal.
func (m *Machine[S, E]) Fire(event E) error {
	machine, ok := m.spec.spare.Get().(*fsm.FSM)
	if !ok {
		machine = fsm.NewFSM(string(m.state), m.spec.events, nil)
	}
	defer m.spec.spare.Put(machine)
	machine.SetState(string(m.state))
	err := machine.Event(context.Background(), string(event))
	m.state = S(machine.Current())
	if _, stayed := errors.AsType[fsm.NoTransitionError](err); err == nil || stayed {
		return nil
	}
	return m.refusal(event)
}

func (m *Machine[S, E]) refusal(event E) error {
	return fmt.Errorf("%s is %s and cannot %s: %w", m.spec.name, m.state, event, ErrIllegal)
}

// Must applies an event that the caller has just made legal under the same
// lock. A refusal is a bug in this module, not in its user.
func (m *Machine[S, E]) Must(event E) {
	if err := m.Fire(event); err != nil {
		panic(err)
	}
}
