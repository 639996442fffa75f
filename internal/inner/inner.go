// Package inner lets the public packages reach each other's internals without
// exporting them: a public type embeds a Ref, and a sibling calls Of.
package inner

// Ref hides a pointer inside the type that embeds it.
type Ref[T any] struct{ p *T }

// To returns a Ref that holds p.
func To[T any](p *T) Ref[T] { return Ref[T]{p} }

func (r Ref[T]) get() *T { return r.p }

// Of returns the pointer hidden in holder.
func Of[T any](holder interface{ get() *T }) *T { return holder.get() }
