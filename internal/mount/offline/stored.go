package offline

import (
	"context"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/catalog"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Here the catalog answers for the source. What it lacks gives source.ErrAway.

func (o *object) path() (path string, err error) {
	err = source.ErrAway
	o.s.note(o.place, "", func(at string) { path, err = at, nil })
	return path, err
}

// stored returns the record of path under o, if the caller may search the folders on the way.
func (o *object) stored(ctx context.Context, path string) (catalog.Record, error) {
	at, err := o.path()
	if err != nil {
		return catalog.Record{}, err
	}
	r, err := o.s.catalog.Get(at)
	if err == nil && isAnother(o.shown.Load(), r) {
		err = source.ErrAway
	}
	for rest := path; rest != "" && err == nil; {
		var name string
		if name, rest, _ = strings.Cut(rest, "/"); r.Type != unix.S_IFDIR && r.Type != 0 {
			err = unix.ENOTDIR
		} else if err = o.s.allow(ctx, r, unix.X_OK); err == nil {
			at = source.Join(at, name)
			r, err = o.s.catalog.Get(at)
		}
	}
	if err == nil && r.Attr == nil {
		err = source.ErrAway
	}
	return r, err
}

// storedFor is stored for a caller who needs the rights in mask.
func (o *object) storedFor(ctx context.Context, path string, mask uint32) (catalog.Record, error) {
	r, err := o.stored(ctx, path)
	if err != nil {
		return r, err
	}
	return r, o.s.allow(ctx, r, mask)
}

func (o *object) storedAttr(ctx context.Context) (source.Attr, error) {
	r, err := o.stored(ctx, "")
	if err != nil {
		return source.Attr{}, err
	}
	o.shown.Store(r.Attr)
	return *r.Attr, nil
}

func (o *object) storedList(ctx context.Context) ([]source.Entry, error) {
	if _, err := o.storedFor(ctx, "", unix.R_OK); err != nil {
		return nil, err
	}
	path, err := o.path()
	if err != nil {
		return nil, err
	}
	records, err := o.s.catalog.List(path)
	entries := make([]source.Entry, len(records))
	for i, r := range records {
		entries[i] = r.Entry
	}
	return entries, err
}

func (o *object) storedTarget(ctx context.Context) (string, error) {
	switch r, err := o.stored(ctx, ""); {
	case err != nil:
		return "", err
	case r.Type != unix.S_IFLNK:
		return "", unix.EINVAL
	case r.Target == "":
		return "", source.ErrAway
	default:
		return strings.Clone(r.Target), nil
	}
}

// storedXattr has EOPNOTSUPP for an ACL that it lacks, or each ls -l would complain.
func (o *object) storedXattr(ctx context.Context, name string) ([]byte, error) {
	if o.s.info.Local == "" {
		return nil, unix.EOPNOTSUPP
	}
	var mask uint32
	if strings.HasPrefix(name, "user.") {
		mask = unix.R_OK
	}
	r, err := o.storedFor(ctx, "", mask)
	switch x := r.Xattrs[name]; {
	case err != nil:
		return nil, err
	case x.Set && x.Known:
		return []byte(x.Value), nil
	case !x.Set && (x.Known || r.XattrsListed && !isTrusted(name)):
		return nil, unix.ENODATA
	case strings.HasPrefix(name, "system.") && (name != accessACL || !o.s.aclsDecide):
		return nil, unix.EOPNOTSUPP
	}
	return nil, source.ErrAway
}

// storedXattrNames has EOPNOTSUPP for names that it lacks, which is the one error that programs which copy files put up with.
func (o *object) storedXattrNames(ctx context.Context) (names []string, _ error) {
	r, err := o.stored(ctx, "")
	if err != nil || o.s.info.Local == "" {
		return nil, err
	} else if !r.XattrsListed {
		return nil, unix.EOPNOTSUPP
	}
	for name, x := range r.Xattrs {
		if x.Set {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names, nil
}

func (o *object) storedAccess(ctx context.Context, mask uint32) error {
	_, err := o.storedFor(ctx, "", mask&^unix.W_OK)
	if err == nil && mask&unix.W_OK != 0 {
		return unix.EROFS
	}
	return err
}

func (o *object) storedOpen(ctx context.Context, path string) (source.File, error) {
	r, err := o.storedFor(ctx, path, unix.R_OK)
	if err != nil {
		return nil, err
	} else if !r.Attr.IsRegular() {
		return nil, unix.ELOOP
	}
	return storedFile{&object{s: o.s, place: o.s.newPlace(o.place, path)}, *r.Attr}, nil
}

// A storedFile is a source.StoredFile.
type storedFile struct {
	*object
	attr source.Attr
}

func (storedFile) IsStored() {}

func (f storedFile) Stat(context.Context, source.Freshness) (source.Attr, error) { return f.attr, nil }

func (storedFile) ReadAt(context.Context, []byte, int64) (int, error) { return 0, source.ErrAway }

func (storedFile) WriteAt(context.Context, []byte, int64) (int, error) { return 0, unix.EBADF }

func (storedFile) Append(context.Context, []byte) (int, int64, error) { return 0, 0, unix.EBADF }

func (storedFile) Allocate(context.Context, uint32, int64, int64) error { return unix.EBADF }

func (storedFile) Flush(context.Context) error { return nil }

func (storedFile) Locks(context.Context, bool) (*source.LockOwner, error) {
	return nil, source.ErrNoLocks
}
