package cachedir

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// ErrNoCache means that a folder is missing, or is no cache root.
var ErrNoCache = errors.New("no cache is there")

// OpenExisting opens the top folder of a cache, and changes nothing.
func OpenExisting(dir string) (*disk.File, error) {
	top, err := disk.OpenRoot(dir, false)
	if err == nil {
		var version int
		if version, err = readFormat(top); err == nil && version > 0 {
			return top, nil
		}
		top.Close()
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w; mount something first, or give --cache-dir", ErrNoCache)
	}
	return nil, fmt.Errorf("cache dir %s: %w", dir, err)
}

// OpenForTool opens a cache for a tool that makes none, and brings no limits.
func OpenForTool(dir string, log *slog.Logger) (*Root, error) {
	top, err := OpenExisting(dir)
	if err != nil {
		return nil, err
	}
	top.Close()
	return Open(Config{
		Dir: dir, Limits: usage.DefaultLimits(), Rank: usage.Tool, Log: log, Stats: new(Stats), Shed: func() bool { return false },
	})
}

// Peek returns the space of a cache, and changes nothing.
func Peek(dir string) (s Space, err error) {
	top, err := OpenExisting(dir)
	if err != nil {
		return s, err
	}
	defer top.Close()
	if s.Totals, err = usage.Peek(top); err == nil {
		s.Filesystem, err = Measure(top)
	}
	return s, err
}
