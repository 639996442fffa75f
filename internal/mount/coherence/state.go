package coherence

import (
	"fmt"

	"github.com/cachefilesd-go/cachefilesd-go/internal/statemachine"
)

// A State says how a file's cached data stands to the source's.
type State string

// The states.
const (
	// Closed files hold nothing. Their version is all that is known of them.
	Closed State = "closed"
	// Clean data is that of the version.
	Clean State = "clean"
	// Backed data is clean, and the kernel reads it by itself, so it cannot change.
	Backed State = "backed"
	// Edited data has changes of ours, and the source has not been asked since.
	Edited State = "edited"
	// Followed data has changes of ours, and the version is what they have led to. It
	// becomes that version's on disk at the next flush.
	Followed State = "followed"
	// Lost data has been dropped, because it could not follow a change of ours. Only
	// the size is known until the source is asked.
	Lost State = "lost"
	// Frozen files keep what they have for those who hold them, and are never again
	// taken for a file that the source shows.
	Frozen State = "frozen"
)

type event string

const (
	evOpen   event = "open"
	evClose  event = "close"
	evAdopt  event = "adopt"  // the source shows a version that the data is not of
	evEdit   event = "edit"   // we have changed the file, and the data with it
	evLose   event = "lose"   // we have changed the file, and the data cannot follow
	evFollow event = "follow" // the source shows what fits our changes
	evCommit event = "commit"
	evBack   event = "back"
	evUnback event = "unback"
	evFreeze event = "freeze"
)

var lifecycle = statemachine.Define("file", Closed, []statemachine.Rule[State, event]{
	{Event: evOpen, From: []State{Closed}, To: Clean},
	{Event: evClose, From: []State{Clean, Edited, Followed, Lost}, To: Closed},
	{Event: evAdopt, From: []State{Edited, Followed, Lost}, To: Clean},
	{Event: evEdit, From: []State{Clean, Followed}, To: Edited},
	{Event: evLose, From: []State{Clean, Edited, Followed}, To: Lost},
	{Event: evFollow, From: []State{Edited}, To: Followed},
	{Event: evCommit, From: []State{Followed}, To: Clean},
	{Event: evBack, From: []State{Clean}, To: Backed},
	{Event: evUnback, From: []State{Backed}, To: Clean},
	{Event: evFreeze, From: []State{Closed, Clean, Backed, Edited, Followed, Lost}, To: Frozen},
})

// fire applies an event that the state allows. The caller holds File.change.
func (f *File) fire(e event) {
	f.mu.Lock()
	defer f.mu.Unlock()
	next, ok := lifecycle.Next(f.state, e)
	if !ok {
		panic(fmt.Sprintf("a %s file cannot %s", f.state, e))
	}
	f.state = next
}

// dirty reports whether the file has changes of ours that are not committed.
func (s State) dirty() bool { return s == Edited || s == Followed || s == Lost }

// unseen reports whether the source has not been asked since our last change.
func (s State) unseen() bool { return s == Edited || s == Lost }
