package offline

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/catalog"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Who has mounted can read the cache anyway, and is refused only what the source has refused. Another user needs
// the source's word, given to the same user, groups and capabilities, unless all its rules are in the record.

const (
	mounter   = 0
	overrides = 1<<unix.CAP_DAC_OVERRIDE | 1<<unix.CAP_DAC_READ_SEARCH
	accessACL = "system.posix_acl_access"
)

// userOf returns the number that the catalog knows the caller by. It is part of the format.
func userOf(ctx context.Context) uint64 {
	creds := source.CallerOf(ctx).Credentials
	if creds == nil || creds.UID == 0 && creds.Capabilities&overrides != 0 {
		return mounter
	}
	return xxhash.Sum64String(fmt.Sprint(creds.UID, creds.GID, slices.Sorted(slices.Values(creds.Groups)), creds.Capabilities&overrides)) | 1
}

// mayHideNames reports whether the server may show the caller fewer names than the mounter. The catalog has the mounter's, if that is let in.
func (s *Source) mayHideNames(ctx context.Context) bool {
	return s.info.Rights == source.ServerRules && userOf(ctx) != mounter
}

// hasHidden reports whether path, which the caller has not found, is stored and still there for the mounter.
func (o *object) hasHidden(ctx context.Context, path string) bool {
	var stored bool
	o.s.note(o.place, path, func(path string) {
		_, err := o.s.catalog.Get(path)
		stored = err == nil
	})
	if !stored {
		return false
	}
	_, err := ask(source.As(ctx, nil), o.s.watch, on(o, func(ctx context.Context, live source.Object) (source.Attr, error) {
		return source.StatAt(ctx, live, path, source.Fresh)
	}), nil)
	return err == nil
}

// granted notes that the source has let the caller do mask with o.
func (o *object) granted(ctx context.Context, mask uint32) {
	user := userOf(ctx)
	o.amend(ctx, func(r *catalog.Record) {
		granted, refused := r.Verdict(user)
		if user != mounter {
			granted |= mask
		}
		r.SetVerdict(user, granted, refused&^mask)
	})
}

// refused notes that the source has not let the caller do mask with path under o.
func (o *object) refused(ctx context.Context, path string, mask uint32) {
	if o.s.Phase().State != Online { // it is not about this file
		return
	}
	user := userOf(ctx)
	o.s.note(o.place, path, func(path string) {
		o.s.catalog.Amend(path, func(r *catalog.Record) {
			granted, refused := r.Verdict(user)
			r.SetVerdict(user, granted&^mask, refused|mask)
		})
	})
}

// allow returns nil if the caller may do mask with what r describes.
func (s *Source) allow(ctx context.Context, r catalog.Record, mask uint32) error {
	user, creds := userOf(ctx), source.CallerOf(ctx).Credentials
	granted, refused := r.Verdict(user)
	switch {
	case refused&mask != 0:
		return unix.EACCES
	case user == mounter && r.Attr != nil && isClosedToAll(*r.Attr, mask):
		return unix.EACCES
	case user == mounter, granted&mask == mask:
		return nil
	case s.info.Rights != source.ModeBits || r.Attr == nil:
		return source.ErrAway
	}
	mode, acl := r.Attr.Mode, r.Xattrs[accessACL]
	switch {
	case creds.UID == int(r.Attr.UID):
		mode >>= 6
	case acl.Set || !acl.Known && !r.XattrsListed:
		return source.ErrAway
	case creds.GID == int(r.Attr.GID) || slices.Contains(creds.Groups, int(r.Attr.GID)):
		mode >>= 3
	}
	if mode&mask != mask {
		return unix.EACCES
	}
	return nil
}

func isClosedToAll(attr source.Attr, mask uint32) bool {
	if mask&unix.X_OK != 0 && !attr.IsDir() && attr.Mode&0o111 == 0 {
		return true
	}
	return os.Geteuid() != 0 && (attr.Mode>>6|attr.Mode>>3|attr.Mode)&mask != mask
}

// isTrusted reports whether an xattr is hidden from all but root. Those are not stored.
func isTrusted(name string) bool { return strings.HasPrefix(name, "trusted.") }

func withoutTrusted(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), isTrusted)
}
