package cache

import (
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
	// VerifyReads checks every hit against its hash, and not only those in a
	// blob that may have been touched. It catches silent rot.
	VerifyReads bool
	// Logger hears when the cache leaves or re-enters service. The default is
	// [slog.Default].
	Logger *slog.Logger
}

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

func (cfg Config) internal() (cachedir.Config, error) {
	if cfg.Dir == "" {
		return cachedir.Config{}, errors.New("cache: Config.Dir is empty")
	}
	dir, err := filepath.Abs(cfg.Dir)
	if err == nil {
		err = cfg.Limits.Validate()
	}
	if err != nil {
		return cachedir.Config{}, fmt.Errorf("cache dir %s: %w", cfg.Dir, err)
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.Default()
	}
	return cachedir.Config{
		Dir: dir, Limits: cfg.Limits.internal(), Rank: usage.Client, VerifyReads: cfg.VerifyReads, Log: cfg.Logger,
	}, nil
}
