package offline

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/catalog"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// Here the operator has the catalog's gaps filled, and looked for.

const (
	// keepers is how many entries of a folder are asked about at once.
	keepers = 8
	// maxAbove is the most entries that a folder above a tree can have, and get more than their names stored.
	maxAbove = 1000
)

// Attr returns the stored attributes of path, or nil.
func (s *Source) Attr(path string) *source.Attr {
	r, _ := s.catalog.Get(path)
	return r.Attr
}

// Keep asks the source for what the catalog lacks of path, and if that is a folder, of its entries. It leaves the files'
// versions as the mount has seen them, which are those of their data. above says that it is only on the way to what is wanted.
func (s *Source) Keep(ctx context.Context, path string, above bool) error {
	top, err := s.Top(ctx)
	if err != nil {
		return err
	}
	defer source.Release(top)
	o, err := top.Find(ctx, path)
	if err != nil {
		return err
	}
	defer source.Release(o)
	r, _ := s.catalog.Get(path)
	if r, err = s.keepRecord(ctx, o, path, r); err != nil || r.Type != unix.S_IFDIR {
		return err
	}
	records, err := s.catalog.List(path)
	if err != nil || above || s.allow(ctx, r, unix.R_OK) != nil {
		if _, err = o.List(ctx); err == nil {
			records, err = s.catalog.List(path)
		}
	}
	if err != nil || above && len(records) > maxAbove {
		return err
	}
	var group errgroup.Group
	group.SetLimit(keepers)
	for _, r := range records {
		if s.isWhole(r) && r.Type != unix.S_IFLNK && userOf(ctx) == mounter && s.allow(ctx, r, unix.R_OK) == nil {
			continue
		}
		group.Go(func() error {
			_, err := source.At(ctx, o, r.Name, func(o source.Object) (catalog.Record, error) {
				return s.keepRecord(ctx, o, source.Join(path, r.Name), r)
			})
			if err != nil && !source.IsGone(err) {
				return fmt.Errorf("%s: %w", r.Name, err)
			}
			return nil
		})
	}
	return group.Wait()
}

// isWhole reports whether r has all that can be asked about one file.
func (s *Source) isWhole(r catalog.Record) bool {
	return r.Attr != nil && (r.Type != unix.S_IFLNK || r.Target != "") && (s.info.Local == "" || r.XattrsListed)
}

// keepRecord completes r, which is that of o at path, and returns it.
func (s *Source) keepRecord(ctx context.Context, o source.Object, path string, r catalog.Record) (_ catalog.Record, err error) {
	if r.Attr == nil || r.Type != unix.S_IFREG && s.info.Local != "" || r.Type == unix.S_IFLNK {
		if _, err = o.Stat(ctx, source.Recent); err != nil {
			return r, err
		} else if r, err = s.catalog.Get(path); err != nil {
			return r, err
		}
	}
	switch {
	case r.Attr == nil:
		return r, source.Fail(source.ErrAway, "it has changed meanwhile, or the cache is out of service")
	case r.Type == unix.S_IFLNK:
		if _, err = o.Readlink(ctx); err != nil {
			return r, err
		}
	case r.Type == unix.S_IFREG && s.allow(ctx, r, unix.R_OK) != nil: // the catalog notes either answer
		if file, err := o.Open(ctx, "", unix.O_RDONLY); err == nil {
			source.Release(file)
		}
	}
	if r.Type == unix.S_IFREG && r.Attr.Mode&0o111 != 0 && s.allow(ctx, r, unix.X_OK) != nil {
		_ = o.Access(ctx, unix.X_OK)
	}
	if s.isWhole(r) {
		return r, nil
	}
	names, err := o.Listxattr(ctx)
	for _, name := range withoutTrusted(names) {
		if _, err := o.Getxattr(ctx, name); source.IsOutage(err) {
			return r, err
		}
	}
	if errors.Is(err, unix.EACCES) {
		err = nil
	}
	return r, err
}

// Missing returns the first path at or under path that the caller could not read in an outage, and
// reports whether there is one. cached says whether all of a file's data is in the cache.
func (s *Source) Missing(ctx context.Context, path string, cached func(path string, attr source.Attr) bool) (_ string, found bool) {
	var visit func(path string, r catalog.Record) (string, bool)
	visit = func(path string, r catalog.Record) (string, bool) {
		switch {
		case r.Attr == nil || ctx.Err() != nil:
			return path, true
		case r.Type == unix.S_IFLNK:
			return path, r.Target == ""
		case r.Type == unix.S_IFREG:
			return path, s.allow(ctx, r, unix.R_OK) != nil || r.Attr.Size > 0 && !cached(path, *r.Attr)
		case r.Type != unix.S_IFDIR:
			return "", false
		}
		records, err := s.catalog.List(path)
		if err != nil || s.allow(ctx, r, unix.R_OK|unix.X_OK) != nil {
			return path, true
		}
		for _, r := range records {
			if missing, found := visit(source.Join(path, r.Name), r); found {
				return missing, true
			}
		}
		return "", false
	}
	for above := path; above != ""; {
		above = store.FolderOf(above)
		if r, _ := s.catalog.Get(above); r.Attr == nil || s.allow(ctx, r, unix.X_OK) != nil {
			return above, true
		}
	}
	r, _ := s.catalog.Get(path)
	if missing, found := visit(path, r); found {
		return missing, true
	}
	return path, s.Sync() != nil
}
