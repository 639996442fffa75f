package admin

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// workers is how many files are asked about, or fetched, at once.
const workers = 16

// A Found is a regular file that a survey has found.
type Found struct {
	Target
	File
}

// survey calls visit for each regular file at or under targets, once, and listed for each folder. It
// follows no symlink below them. None of the three is called concurrently.
func survey(ctx context.Context, targets []Target, visit func(Found), listed func(Target), failed func(error)) error {
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(workers)
	report := func(found Found, err error) {
		mu.Lock()
		defer mu.Unlock()
		if err == nil {
			visit(found)
		} else if ctx.Err() == nil {
			failed(err)
		}
	}
	var look func(t Target, kind fs.FileMode)
	look = func(t Target, kind fs.FileMode) {
		work := func() error {
			if kind.IsRegular() {
				file, err := t.ask(ctx, Request{Op: OpQuery})
				report(Found{t, file}, err)
				return nil
			}
			entries, err := os.ReadDir(t.Path)
			if err != nil {
				report(Found{}, err)
			} else {
				mu.Lock()
				listed(t)
				mu.Unlock()
			}
			for _, e := range entries {
				look(t.child(e.Name()), e.Type())
			}
			return nil
		}
		if ctx.Err() == nil && (kind.IsRegular() || kind.IsDir()) && !group.TryGo(work) {
			_ = work()
		}
	}
	for _, t := range outermost(targets) {
		if info, err := os.Lstat(t.Path); err != nil {
			report(Found{}, err)
		} else {
			look(t, info.Mode().Type())
		}
	}
	_ = group.Wait() // failures are reported as they come
	return ctx.Err()
}

// outermost drops the targets that repeat another, or lie under one.
func outermost(targets []Target) (kept []Target) {
	given, taken := map[string]bool{}, map[string]bool{}
	for _, t := range targets {
		given[t.Path] = true
	}
	for _, t := range targets {
		covered := taken[t.Path]
		for above := t.Path; !covered && strings.Contains(above, "/"); covered = given[above] {
			above = above[:strings.LastIndexByte(above, '/')]
		}
		if taken[t.Path] = true; !covered {
			kept = append(kept, t)
		}
	}
	return kept
}

// A Total sums up what is at or under a path. Its JSON is part of "status --json".
type Total struct {
	Path        string `json:"path"`
	Files       int64  `json:"files"`
	CachedFiles int64  `json:"cached_files"` // those that are cached whole
	Bytes       int64  `json:"bytes"`
	CachedBytes int64  `json:"cached_bytes"`
	PinnedBytes int64  `json:"pinned_bytes"`
	// AvailableOffline is nil unless the mount may go offline.
	AvailableOffline *bool `json:"available_offline"`
	// MissingOffline is the first path that would fail in an outage, or "".
	MissingOffline string `json:"missing_offline"`
}

func (t *Total) add(f File) {
	t.Files++
	t.Bytes += f.Size
	if t.CachedBytes += f.Cached; f.Cached == f.Size {
		t.CachedFiles++
	}
	if f.Pinned {
		t.PinnedBytes += f.Size
	}
}

// Sum returns the Total of a target.
func Sum(ctx context.Context, t Target) (Total, error) {
	total := Total{Path: t.Path}
	var first error
	mayGoOffline := t.Mount.Status.SourceState != nil
	err := survey(ctx, []Target{t}, func(f Found) { total.add(f.File) }, func(Target) {}, func(err error) {
		if !mayGoOffline || !errors.Is(err, source.ErrAway) { // or else it is reported as missing
			first = cmp.Or(first, err)
		}
	})
	if err = errors.Join(err, first); err != nil || !mayGoOffline {
		return total, err
	}
	var missing Missing
	err = call(ctx, t.Mount, Request{Op: OpMissing, Paths: [][]byte{[]byte(t.Inside)}}, &missing)
	if total.AvailableOffline = new(!missing.Found); missing.Found {
		inside, _ := filepath.Rel("/"+t.Inside, "/"+string(missing.Path)) // both are absolute
		total.MissingOffline = filepath.Join(t.Path, inside)
	}
	return total, err
}
