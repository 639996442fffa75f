// Package inner lets the public packages call each other without exporting more.
//
// A public type puts the methods that are for this module alone on an unexported
// type, called internals, and embeds a Ref to that. Another package of the module
// calls them as inner.Of(value).Method(). Users cannot, since they cannot import
// this package.
package inner

import (
	"errors"

	"github.com/cachefilesd-go/cachefilesd-go/internal/statemachine"
)

// Ref hides a value inside the type that embeds it.
type Ref[T any] struct{ value T }

// To returns a Ref that holds value.
func To[T any](value T) Ref[T] { return Ref[T]{value} }

func (r Ref[T]) get() T { return r.value }

// Of returns the value hidden in holder.
func Of[T any](holder interface{ get() T }) T { return holder.get() }

// Must takes the result of a call to a cookie that only misuse can fail, or the end
// of its volume at shutdown.
func Must(err error) {
	if err != nil && !errors.Is(err, statemachine.ErrIllegal) {
		panic(err)
	}
}
