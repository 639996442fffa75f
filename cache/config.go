package cache

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// Config says where a cache is and how large it may grow.
type Config struct {
	// Dir is the cache root. It is created if it is missing, and may be shared
	// with other processes.
	Dir    string
	Limits Limits
	// DefaultMaxSize is a cap for a program to fall back on if Limits has none. It gives way
	// to the cap of any other process, and is never below the last that the root had from one.
	DefaultMaxSize int64
	// CullPolicy may be left empty. Where the processes on a root disagree, the daemon's
	// applies, or else [LRU].
	CullPolicy CullPolicy
	// VerifyReads checks every hit against its hash, and not only those in a
	// blob that may have been touched. It catches silent rot.
	VerifyReads bool
	// Logger hears when the cache leaves or re-enters service. The default is
	// [slog.Default].
	Logger *slog.Logger
}

// A CullPolicy says in which order a cache's objects are culled.
type CullPolicy string

// The policies.
const (
	// Adaptive, the default, keeps a part of a set that is read again and again and does not
	// fit, and does not let one pass over other data push out what is in use.
	Adaptive CullPolicy = "adaptive"
	// LRU culls the least recently used object first, as the kernel's cache does.
	LRU CullPolicy = "lru"
)

var policies = map[CullPolicy]usage.Policy{"": usage.AnyPolicy, Adaptive: usage.Adaptive, LRU: usage.LRU}

// Validate returns an [ErrLimits] if there is no such policy.
func (p CullPolicy) Validate() error {
	if _, known := policies[p]; !known {
		return fmt.Errorf("%w: no cull policy %q; use adaptive or lru", ErrLimits, string(p))
	}
	return nil
}

// Uncapped is a [Limits.MaxSize] that, unlike 0, also ends another process's [Config.DefaultMaxSize].
const Uncapped = 1<<63 - 1

// Watermarks are percentages of a filesystem that is free, with
// 0 <= Stop < Cull < Run < 100. Below Cull, objects are removed until free
// space is back at Run. Below Stop, nothing is stored. The zero value stands
// for 7, 5 and 1.
type Watermarks struct{ Run, Cull, Stop int }

// Limits bound a cache root. Where the processes on a root disagree, the
// daemon's limits apply, or else the strictest.
type Limits struct {
	Blocks Watermarks // brun, bcull, bstop
	Files  Watermarks // frun, fcull, fstop
	// MaxSize caps the allocated bytes of all processes on the root; 0 means no
	// cap. Culling starts at 95% of it and ends at 90%.
	MaxSize int64
}

// Validate returns an [ErrLimits] that names the limits at fault, or nil.
func (l Limits) Validate() error { return l.internal().Validate() }

func (l Limits) internal() usage.Limits {
	return usage.Limits{Blocks: usage.Watermarks(l.Blocks), Files: usage.Watermarks(l.Files), MaxSize: l.MaxSize}.OrDefault()
}

// withLimits returns what a process brings to the ledger, if it has chosen cfg and now wants limits.
func (cfg Config) withLimits(limits Limits) usage.Limits {
	l := limits.internal()
	if l.Policy = policies[cfg.CullPolicy]; l.MaxSize == 0 && cfg.DefaultMaxSize != 0 {
		l.MaxSize, l.DefaultCap = cfg.DefaultMaxSize, true
	}
	return l
}

func (cfg Config) internal() (cachedir.Config, error) {
	if cfg.Dir == "" {
		return cachedir.Config{}, errors.New("cache: Config.Dir is empty")
	}
	dir, err := filepath.Abs(cfg.Dir)
	limits := cfg.withLimits(cfg.Limits)
	if err = cmp.Or(err, limits.Validate(), cfg.CullPolicy.Validate()); err != nil {
		return cachedir.Config{}, fmt.Errorf("cache dir %s: %w", cfg.Dir, err)
	}
	return cachedir.Config{Dir: dir, Limits: limits, Rank: usage.Client, VerifyReads: cfg.VerifyReads, Log: cmp.Or(cfg.Logger, slog.Default())}, nil
}
