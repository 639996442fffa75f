package source

import "sync/atomic"

// A Shared is an Object with several users. Each calls Close, and the last closes it.
type Shared struct {
	Object
	File File // the same, if it is an open file

	refs atomic.Int64
}

// Share returns a Shared with one user, who must no longer close o.
func Share(o Object) *Shared {
	if s, ok := o.(*Shared); ok {
		return s
	}
	s := &Shared{Object: o}
	s.File, _ = o.(File)
	s.refs.Store(1)
	return s
}

// Hold adds a user.
func (s *Shared) Hold() *Shared {
	s.refs.Add(1)
	return s
}

// Close ends a use.
func (s *Shared) Close() error {
	if s.refs.Add(-1) > 0 {
		return nil
	}
	return s.Object.Close()
}

// Unshared returns the source's own Object behind o.
func Unshared(o Object) Object {
	if s, ok := o.(*Shared); ok {
		return s.Object
	}
	return o
}
