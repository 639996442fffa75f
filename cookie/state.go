package cookie

import "github.com/cachefilesd-go/cachefilesd-go/internal/statemachine"

// A State is a stage in the life of a [Cookie].
type State string

// The states of a cookie.
const (
	Quiescent     State = "quiescent"     // nothing is open
	LookingUp     State = "looking_up"    // its blob is being opened and checked
	Creating      State = "creating"      // there was no blob; the first store makes one
	Active        State = "active"        // in use, with a blob
	Idle          State = "idle"          // not in use; the blob stays open for a moment
	Invalidating  State = "invalidating"  // its blob is being deleted
	Failed        State = "failed"        // in use, but the cache is away
	Relinquishing State = "relinquishing" // its blob is being retired, or left to be committed
	Dropped       State = "dropped"       // its owner is done with it
)

type event string

const (
	evLookUp      event = "look_up"
	evFound       event = "found"
	evAbsent      event = "absent"
	evCreated     event = "created"
	evFail        event = "fail"
	evUnuse       event = "unuse"
	evReuse       event = "reuse"
	evDiscard     event = "discard"
	evInvalidate  event = "invalidate"
	evInvalidated event = "invalidated"
	evWithdraw    event = "withdraw"
	evRelinquish  event = "relinquish"
	evDrop        event = "drop"
)

var lifecycle = statemachine.Define("cookie", Quiescent, []statemachine.Rule[State, event]{
	{Event: evLookUp, From: []State{Quiescent, Failed, Invalidating}, To: LookingUp},
	{Event: evFound, From: []State{LookingUp}, To: Active},
	{Event: evAbsent, From: []State{LookingUp}, To: Creating},
	{Event: evCreated, From: []State{Creating}, To: Active},
	{Event: evFail, From: []State{LookingUp}, To: Failed},
	{Event: evUnuse, From: []State{Active}, To: Idle},
	{Event: evReuse, From: []State{Idle}, To: Active},
	{Event: evDiscard, From: []State{Idle, LookingUp, Creating, Failed}, To: Quiescent},
	{Event: evInvalidate, From: []State{Quiescent, LookingUp, Creating, Active, Idle, Failed}, To: Invalidating},
	{Event: evInvalidated, From: []State{Invalidating}, To: Quiescent},
	{Event: evWithdraw, From: []State{LookingUp, Creating, Active}, To: Failed},
	{Event: evRelinquish, From: []State{Quiescent, Idle}, To: Relinquishing},
	{Event: evDrop, From: []State{Relinquishing}, To: Dropped},
})
