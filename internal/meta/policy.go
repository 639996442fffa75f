// Package meta decides how long metadata may be trusted.
package meta

import (
	"fmt"
	"time"
)

// A Mode is a value of --cache.
type Mode string

// The modes.
const (
	None   Mode = "none"
	Auto   Mode = "auto"
	Always Mode = "always"
)

// Timeouts say how long the kernel may trust what it was told.
type Timeouts struct {
	Attr     time.Duration
	Entry    time.Duration // the name of anything but a folder
	DirEntry time.Duration
	Negative time.Duration // that a name is missing
}

// A Policy is the consistency that a mount offers.
type Policy struct {
	Timeouts
	// CloseToOpen has every open ask the source.
	CloseToOpen bool
	// DirectIO bypasses the kernel's page cache.
	DirectIO bool
}

// Policy returns the defaults of the mode.
func (m Mode) Policy() (Policy, error) {
	lasting := func(d time.Duration) Timeouts { return Timeouts{Attr: d, Entry: d, DirEntry: d} }
	switch m {
	case None:
		return Policy{CloseToOpen: true, DirectIO: true}, nil
	case Auto:
		return Policy{Timeouts: lasting(time.Second), CloseToOpen: true}, nil
	case Always:
		return Policy{Timeouts: lasting(24 * time.Hour)}, nil
	}
	return Policy{}, fmt.Errorf("no cache mode %q; use none, auto or always", string(m))
}

// For returns the timeouts of the file at path.
func (p Policy) For(string) Timeouts { return p.Timeouts }
