package usage

import (
	"cmp"
	"errors"
	"fmt"
	"math"
)

// ErrLimits is wrapped by the error for limits that make no sense.
var ErrLimits = errors.New("invalid limits")

// MinMaxSize is the smallest cap: a volume's empty folders take 1 MiB, and so may one store.
const MinMaxSize = 4 << 20

// Watermarks are three watermarks, in percent of a filesystem that is free.
type Watermarks struct{ Run, Cull, Stop int }

// Uncapped is the MaxSize of a process that has asked for no cap, and has not just left it unset.
const Uncapped = math.MaxInt64

// A Policy says in which order objects are culled.
type Policy uint8

// The policies. Among equal ranks, the last wins.
const (
	AnyPolicy Policy = iota
	Adaptive
	LRU
)

// Limits bound a cache root.
type Limits struct {
	Blocks, Files Watermarks
	MaxSize       int64 // 0 for no cap
	// DefaultCap says that nobody has asked for MaxSize.
	DefaultCap bool
	Policy     Policy
}

// DefaultLimits returns the kernel's defaults.
func DefaultLimits() Limits {
	marks := Watermarks{Run: 7, Cull: 5, Stop: 1}
	return Limits{Blocks: marks, Files: marks}
}

// OrDefault returns l with the defaults in place of watermarks that are all zero.
func (l Limits) OrDefault() Limits {
	defaults := DefaultLimits()
	l.Blocks, l.Files = cmp.Or(l.Blocks, defaults.Blocks), cmp.Or(l.Files, defaults.Files)
	return l
}

// Validate returns an ErrLimits that names the limits at fault, or nil.
func (l Limits) Validate() error {
	if l.MaxSize != 0 && l.MaxSize < MinMaxSize {
		return fmt.Errorf("%w: a size cap of %d bytes holds nothing; use 4MiB or more, or 0 for no cap", ErrLimits, l.MaxSize)
	}
	if err := l.Blocks.validate("b"); err != nil {
		return err
	}
	return l.Files.validate("f")
}

func (m Watermarks) validate(kind string) error {
	if 0 <= m.Stop && m.Stop < m.Cull && m.Cull < m.Run && m.Run < 100 {
		return nil
	}
	return fmt.Errorf("%w: need 0 <= %[2]sstop < %[2]scull < %[2]srun < 100, have %[3]d%%, %[4]d%% and %[5]d%%",
		ErrLimits, kind, m.Stop, m.Cull, m.Run)
}

func (m Watermarks) stricter(o Watermarks) Watermarks {
	return Watermarks{max(m.Run, o.Run), max(m.Cull, o.Cull), max(m.Stop, o.Stop)}
}
