// Package bench measures how fast a sample of a source reads: directly, and
// through a cold and a warm cache of its own. It writes nothing to the source.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

const (
	smallFile  = 1 << 20
	maxEntries = 5000
	// phases share the time: the search, and three for each kind of file.
	phases = 7
)

// Config bounds a run.
type Config struct {
	Source  source.Source
	Policy  policy.Policy
	Scratch string // the folder for the temporary cache
	Time    time.Duration
	Size    int64 // the most to read of each kind of file, in each phase
	Log     *slog.Logger
}

// A Rate is one measurement.
type Rate struct {
	Files, Bytes int64
	Took         time.Duration
}

// A Row is the rates for one kind of file.
type Row struct {
	Large              bool
	Direct, Cold, Warm Rate
}

// A part is the start of a file.
type part struct {
	path string
	size int64
}

// Run returns a row for each kind of file that it has found, and why
// passthrough was off, or "".
func Run(ctx context.Context, cfg Config) (rows []Row, passthroughOff string, err error) {
	top, err := cfg.Source.Top(ctx)
	if err != nil {
		return nil, "", fmt.Errorf("source %s: %w", cfg.Source.Info().Name, err)
	}
	defer source.Release(top)
	large, small := sample(ctx, cfg, top)
	if len(large)+len(small) == 0 {
		return nil, "", fmt.Errorf("source %s: found no file to read; name a folder with some in it", cfg.Source.Info().Name)
	}
	if err := os.MkdirAll(cfg.Scratch, 0o700); err != nil {
		return nil, "", err
	}
	dir, err := os.MkdirTemp(cfg.Scratch, "cachefilesd-go-bench")
	if err != nil {
		return nil, "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir+"/cache"), unix.Rmdir(dir)) }()
	// The mountpoint is apart, so that no removal can ever reach the source.
	point, err := os.MkdirTemp("", "cachefilesd-go-bench")
	if err != nil {
		return nil, "", err
	}
	defer func() { err = errors.Join(err, unix.Rmdir(point)) }()
	m, err := mount.Start(mount.Config{
		Troubles: &source.Troubles{Log: cfg.Log},
		Source:   cfg.Source, Mountpoint: point, Cache: cache.Config{Dir: dir + "/cache", Logger: cfg.Log}, Policy: cfg.Policy, ReadOnly: true, Log: cfg.Log,
	})
	if err != nil {
		return nil, "", err
	}
	defer func() { err = errors.Join(err, errors.Join(m.Close())) }()
	for i, parts := range [][]part{large, small} {
		if len(parts) > 0 {
			row, err := measure(ctx, cfg, top, m.Client().Cache(), point, parts)
			if row.Large = i == 0; err != nil {
				return nil, "", err
			}
			rows = append(rows, row)
		}
	}
	return rows, m.Status().PassthroughOff, nil
}

// sample searches the top of the tree for the largest files, and for small ones
// in the order that a program would read them in.
func sample(ctx context.Context, cfg Config, top source.Object) (large, small []part) {
	deadline, seen := time.Now().Add(cfg.Time/phases), 0
	for queue := []string{""}; len(queue) > 0; queue = queue[1:] {
		// A folder that we cannot read is left out.
		entries, _ := source.At(ctx, top, queue[0], func(dir source.Object) ([]source.Entry, error) { return dir.List(ctx) })
		slices.SortFunc(entries, func(a, b source.Entry) int { return strings.Compare(a.Name, b.Name) })
		for _, e := range entries {
			if seen++; seen > maxEntries || time.Now().After(deadline) || ctx.Err() != nil {
				queue = queue[:1]
				break
			}
			path := source.Join(queue[0], e.Name)
			if e.Attr == nil {
				attr, _ := source.StatAt(ctx, top, path, source.Recent)
				e.Attr = &attr
			}
			switch size := e.Attr.Size; {
			case e.Attr.IsDir():
				queue = append(queue, path)
			case !e.Attr.IsRegular() || size == 0 || !isReadable(ctx, top, path):
			case size > smallFile:
				large = append(large, part{path, size})
			default:
				small = append(small, part{path, size})
			}
		}
	}
	slices.SortStableFunc(large, func(a, b part) int { return cmp.Compare(b.size, a.size) })
	return large, small
}

func isReadable(ctx context.Context, top source.Object, path string) bool {
	readable, _ := source.At(ctx, top, path, func(o source.Object) (bool, error) { return o.Access(ctx, unix.R_OK) == nil, nil })
	return readable
}

type opener func(path string) (io.ReadCloser, error)

func measure(ctx context.Context, cfg Config, top source.Object, c *cache.Cache, point string, parts []part) (row Row, err error) {
	mounted := func(path string) (io.ReadCloser, error) { return os.Open(filepath.Join(point, path)) }
	// Cold goes first, so that whatever the server caches favours the direct reads.
	if row.Cold, parts, err = read(ctx, cfg, mounted, parts); err != nil {
		return row, err
	}
	if err := c.Sync(); err != nil {
		return row, err
	}
	if row.Warm, _, err = read(ctx, cfg, mounted, parts); err != nil {
		return row, err
	}
	row.Direct, _, err = read(ctx, cfg, func(path string) (io.ReadCloser, error) { return openDirect(ctx, cfg.Source.Info().Local, top, path) }, parts)
	return row, err
}

// read reads parts until time or size is up, and returns how far it got.
func read(ctx context.Context, cfg Config, open opener, parts []part) (rate Rate, done []part, _ error) {
	start, buf := time.Now(), make([]byte, 1<<20)
	going := func() bool {
		return rate.Bytes < cfg.Size && (rate.Bytes == 0 || time.Since(start) < cfg.Time/phases) && ctx.Err() == nil
	}
	for _, p := range parts {
		if !going() {
			break
		}
		f, err := open(p.path)
		if err != nil {
			return rate, nil, err
		}
		got := part{path: p.path}
		for err == nil && got.size < p.size && going() {
			var n int
			n, err = f.Read(buf[:min(int64(len(buf)), p.size-got.size, cfg.Size-rate.Bytes)])
			got.size, rate.Bytes = got.size+int64(n), rate.Bytes+int64(n)
		}
		if _ = f.Close(); err != nil && !errors.Is(err, io.EOF) {
			return rate, nil, err
		}
		rate.Files, done = rate.Files+1, append(done, got)
	}
	rate.Took = time.Since(start)
	return rate, done, ctx.Err()
}

// openDirect opens a file as a program without us would.
func openDirect(ctx context.Context, local string, top source.Object, path string) (io.ReadCloser, error) {
	if local != "" {
		f, err := os.Open(filepath.Join(local, path))
		if err == nil {
			_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) // or else it would be memory that we measure
		}
		return f, err
	}
	f, err := top.Open(ctx, path, unix.O_RDONLY)
	return &sequential{ctx: ctx, File: f}, err
}

type sequential struct {
	source.File
	ctx context.Context
	off int64
}

func (s *sequential) Read(p []byte) (int, error) {
	n, err := s.ReadAt(s.ctx, p, s.off)
	s.off += int64(n)
	return n, err
}
