// Package policy decides how long metadata may be trusted.
package policy

import (
	"fmt"
	"strings"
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
	// AsksAboutMissing says that no listing may answer for a missing name.
	AsksAboutMissing bool
	// DirectIO bypasses the kernel's page cache.
	DirectIO bool
	Inval    Inval
	Rules    Rules
}

// Policy returns the defaults of the mode.
func (m Mode) Policy() (Policy, error) {
	lasting := func(d time.Duration) Timeouts { return Timeouts{Attr: d, Entry: d, DirEntry: d} }
	switch Mode(strings.ToLower(string(m))) {
	case None:
		return Policy{CloseToOpen: true, DirectIO: true, Inval: InvalMtime}, nil
	case Auto:
		return Policy{Timeouts: lasting(time.Second), CloseToOpen: true, Inval: InvalMtime}, nil
	case Always:
		return Policy{Timeouts: lasting(24 * time.Hour), Inval: InvalMtime}, nil
	}
	return Policy{}, fmt.Errorf("no cache mode %q; use none, auto or always", string(m))
}

// For returns the timeouts of the file at path.
func (p *Policy) For(path string) Timeouts {
	if i, ok := p.Rules.patterns.Match(path); ok {
		d := p.Rules.timeouts[i]
		// A rule can shorten the time for which a name is taken to be missing, but not turn that on.
		return Timeouts{Attr: d, Entry: d, DirEntry: d, Negative: min(d, p.Negative)}
	}
	return p.Timeouts
}

// Inval says when the pages of a file that stays open are dropped.
type Inval string

// The values of --inval.
const (
	InvalSize     Inval = "size"     // the kernel drops them all when it learns of another size
	InvalMtime    Inval = "mtime"    // and when it learns of another mtime
	InvalExplicit Inval = "explicit" // we look for changes, and name the range to drop
)

// ParseInval reads a value of --inval.
func ParseInval(text string) (Inval, error) {
	if inval := Inval(strings.ToLower(text)); inval == InvalSize || inval == InvalMtime || inval == InvalExplicit {
		return inval, nil
	}
	return "", fmt.Errorf("no invalidation mode %q; use size, mtime or explicit", text)
}
