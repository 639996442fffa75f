package devctl

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// MaxLine is the most bytes that one command may have.
const MaxLine = 4095

// A Verb is the first word of a command.
type Verb string

// The verbs.
const (
	Dir    Verb = "dir"
	Tag    Verb = "tag"
	SecCtx Verb = "secctx"
	BRun   Verb = "brun"
	BCull  Verb = "bcull"
	BStop  Verb = "bstop"
	FRun   Verb = "frun"
	FCull  Verb = "fcull"
	FStop  Verb = "fstop"
	Debug  Verb = "debug"
	Bind   Verb = "bind"
	Cull   Verb = "cull"
	InUse  Verb = "inuse"
)

// A Command is one line of the language.
type Command struct {
	Verb Verb
	Arg  string // all that follows the verb and its blanks
	// Value is the percentage of a limit, or the mask of debug.
	Value uint64
}

// String returns the line.
func (c Command) String() string {
	if c.Arg == "" {
		return string(c.Verb)
	}
	return string(c.Verb) + " " + c.Arg
}

// A refusal is an errno with its reason.
type refusal struct {
	errno  unix.Errno
	reason string
}

func refuse(errno unix.Errno, format string, args ...any) error {
	return refusal{errno, fmt.Sprintf(format, args...)}
}

func (r refusal) Error() string { return r.reason + " (" + unix.ErrnoName(r.errno) + ")" }
func (r refusal) Unwrap() error { return r.errno }

const blanks = " \t\v\f\r"

var (
	percentPattern = regexp.MustCompile(`^[0-9]*%$`)
	maskPattern    = regexp.MustCompile(`^(|0[xX][0-9a-fA-F]+|0[0-7]*|[1-9][0-9]*)$`)
)

// Parse reads the bytes of one write. As in the kernel, all after the first
// newline is ignored, and blanks at the end are part of the argument.
func Parse(text string) (Command, error) {
	switch {
	case len(text) > MaxLine:
		return Command{}, refuse(unix.EOPNOTSUPP, "a command has at most %d bytes", MaxLine)
	case strings.Contains(text, "\x00"), strings.HasPrefix(text, "\n"):
		return Command{}, refuse(unix.EINVAL, "the line is empty or holds a NUL")
	}
	line, _, _ := strings.Cut(text, "\n")
	c := Command{Verb: Verb(line)}
	if i := strings.IndexAny(line, blanks); i >= 0 {
		c = Command{Verb: Verb(line[:i]), Arg: strings.TrimLeft(line[i:], blanks)}
	}
	var valid bool
	var takes string
	switch c.Verb {
	case Dir, Tag, SecCtx:
		valid, takes = c.Arg != "", "an argument"
	case BRun, BCull, BStop, FRun, FCull, FStop:
		valid, takes = percentPattern.MatchString(c.Arg), "a percentage such as 10%"
		c.Value, _ = strconv.ParseUint(strings.TrimSuffix(c.Arg, "%"), 10, 64) // no digits are 0; too many are out of range anyway
	case Debug:
		valid, takes = maskPattern.MatchString(c.Arg), "a number"
		c.Value, _ = strconv.ParseUint(c.Arg, 0, 64)
	case Bind:
		valid, takes = c.Arg == "", "no argument"
	case Cull, InUse:
		valid = true
	default:
		return Command{}, refuse(unix.EOPNOTSUPP, "no command %q; use brun, bcull, bstop, frun, fcull, fstop, cull or inuse", string(c.Verb))
	}
	if !valid {
		return Command{}, refuse(unix.EINVAL, "%s takes %s", c.Verb, takes)
	}
	return c, nil
}
