package cache

import "github.com/cachefilesd-go/cachefilesd-go/internal/statemachine"

// A State is a stage in the life of a [Cache].
type State string

// The states of a cache.
const (
	NotPresent State = "not_present" // looked up, but no backend has acquired it
	Preparing  State = "preparing"   // acquired, not yet bound
	Active     State = "active"      // in service
	IOError    State = "io_error"    // out of service until its disk works again
	Withdrawn  State = "withdrawn"   // out of service until it is acquired and bound again
)

type event string

const (
	evAcquire    event = "acquire"
	evBind       event = "bind"
	evFail       event = "fail"
	evRecover    event = "recover"
	evWithdraw   event = "withdraw"
	evRelinquish event = "relinquish"
)

var lifecycle = statemachine.Define("cache", NotPresent, []statemachine.Rule[State, event]{
	{Event: evAcquire, From: []State{NotPresent}, To: Preparing},
	{Event: evBind, From: []State{Preparing}, To: Active},
	{Event: evFail, From: []State{Active}, To: IOError},
	{Event: evRecover, From: []State{IOError}, To: Active},
	{Event: evWithdraw, From: []State{Active, IOError}, To: Withdrawn},
	{Event: evRelinquish, From: []State{Preparing, Withdrawn}, To: NotPresent},
})
