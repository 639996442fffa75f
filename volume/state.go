package volume

import "github.com/cachefilesd-go/cachefilesd-go/internal/statemachine"

// A State is a stage in the life of a [Volume].
type State string

// The states of a volume.
const (
	Detached      State = "detached"      // it has no folder, because the cache is away or full, or another has it
	Creating      State = "creating"      // its folder is being locked, checked and made
	Active        State = "active"        // it owns its folder
	Withdrawing   State = "withdrawing"   // it is committing, and letting go of its folder
	Relinquishing State = "relinquishing" // it takes no new cookie, and is letting go of its folder for good
	Relinquished  State = "relinquished"  // its owner is done with it
)

// ended reports whether Relinquish has been called.
func (s State) ended() bool { return s == Relinquishing || s == Relinquished }

type event string

const (
	evCreate       event = "create"
	evCreated      event = "created"
	evFail         event = "fail"
	evWithdraw     event = "withdraw"
	evWithdrawn    event = "withdrawn"
	evRelinquish   event = "relinquish"
	evRelinquished event = "relinquished"
)

var lifecycle = statemachine.Define("volume", Detached, []statemachine.Rule[State, event]{
	{Event: evCreate, From: []State{Detached}, To: Creating},
	{Event: evCreated, From: []State{Creating}, To: Active},
	{Event: evFail, From: []State{Creating}, To: Detached},
	{Event: evWithdraw, From: []State{Active}, To: Withdrawing},
	{Event: evWithdrawn, From: []State{Withdrawing}, To: Detached},
	{Event: evRelinquish, From: []State{Detached, Creating, Active, Withdrawing}, To: Relinquishing},
	{Event: evRelinquished, From: []State{Relinquishing}, To: Relinquished},
})
