package offline

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/catalog"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A change that succeeds is entered in the catalog. The attributes that it has led to come with the mount's next stat.

func (o *object) change(ctx context.Context, call func(context.Context, source.Object) error) error {
	o.checkPlace(ctx)
	_, err := change(ctx, o.s.watch, on(o, func(ctx context.Context, live source.Object) (bool, error) { return true, call(ctx, live) }), nil)
	return err
}

// changeWith is change for a call that takes a second object.
func (o *object) changeWith(ctx context.Context, other *object, call func(ctx context.Context, live, other source.Object) error) error {
	return o.change(ctx, func(ctx context.Context, live source.Object) error {
		second, release, err := other.hold(ctx)
		if err != nil {
			return err
		}
		defer release()
		return call(ctx, live, second)
	})
}

// made passes on the error of a call that makes name.
func (o *object) made(name string, kind uint32, err error) error {
	if err == nil {
		o.s.note(o.place, name, func(path string) { o.s.catalog.Made(path, kind) })
	}
	return err
}

func (o *object) SetAttr(ctx context.Context, c source.Change) error {
	return o.change(ctx, func(ctx context.Context, live source.Object) error { return live.SetAttr(ctx, c) })
}

// forgetXattrs is needed where the ctime is too coarse to show their change.
func (o *object) forgetXattrs(ctx context.Context) {
	o.amend(ctx, func(r *catalog.Record) { r.Xattrs, r.XattrsListed = nil, false })
}

func (o *object) Setxattr(ctx context.Context, name string, value []byte, flags int) error {
	err := o.change(ctx, func(ctx context.Context, live source.Object) error { return live.Setxattr(ctx, name, value, flags) })
	if err == nil {
		o.forgetXattrs(ctx)
	}
	return err
}

func (o *object) Removexattr(ctx context.Context, name string) error {
	err := o.change(ctx, func(ctx context.Context, live source.Object) error { return live.Removexattr(ctx, name) })
	if err == nil {
		o.forgetXattrs(ctx)
	}
	return err
}

// Sync has nothing to do in an outage, except on a file that has been written.
func (o *object) Sync(ctx context.Context, dataOnly bool) error {
	if o.s.Phase().State == Offline {
		return nil
	}
	return o.change(ctx, func(ctx context.Context, live source.Object) error { return live.Sync(ctx, dataOnly) })
}

func (o *object) Create(ctx context.Context, name string, flags int, mode uint32) (source.File, error) {
	o.checkPlace(ctx)
	live, err := change(ctx, o.s.watch, on(o, func(ctx context.Context, live source.Object) (source.File, error) {
		return live.Create(ctx, name, flags, mode)
	}), releaseFile)
	if o.made(name, unix.S_IFREG, err) != nil {
		return nil, err
	}
	return o.newFile(ctx, live, name, flags), nil
}

func (o *object) Mkdir(ctx context.Context, name string, mode uint32) error {
	return o.made(name, unix.S_IFDIR, o.change(ctx, func(ctx context.Context, live source.Object) error { return live.Mkdir(ctx, name, mode) }))
}

func (o *object) Mknod(ctx context.Context, name string, mode, rdev uint32) error {
	return o.made(name, mode&unix.S_IFMT, o.change(ctx, func(ctx context.Context, live source.Object) error { return live.Mknod(ctx, name, mode, rdev) }))
}

func (o *object) Symlink(ctx context.Context, name, target string) error {
	err := o.made(name, unix.S_IFLNK, o.change(ctx, func(ctx context.Context, live source.Object) error { return live.Symlink(ctx, name, target) }))
	if err == nil {
		o.s.note(o.place, name, func(path string) { o.s.catalog.Amend(path, func(r *catalog.Record) { r.Target = target }) })
	}
	return err
}

func (o *object) Link(ctx context.Context, name string, target source.Object) error {
	return o.made(name, 0, o.changeWith(ctx, own(target), func(ctx context.Context, live, target source.Object) error { return live.Link(ctx, name, target) }))
}

func (o *object) Unlink(ctx context.Context, name string) error {
	return o.remove(ctx, name, func(ctx context.Context, live source.Object) error { return live.Unlink(ctx, name) })
}

func (o *object) Rmdir(ctx context.Context, name string) error {
	return o.remove(ctx, name, func(ctx context.Context, live source.Object) error { return live.Rmdir(ctx, name) })
}

func (o *object) remove(ctx context.Context, name string, call func(context.Context, source.Object) error) error {
	err := o.change(ctx, call)
	if err == nil {
		o.s.removed(o.place, name)
	}
	return err
}

func (o *object) Rename(ctx context.Context, name string, toDir source.Object, toName string, flags uint32) error {
	to := own(toDir)
	to.checkPlace(ctx)
	err := o.changeWith(ctx, to, func(ctx context.Context, live, to source.Object) error {
		return live.Rename(ctx, name, to, toName, flags)
	})
	if err == nil {
		o.s.renamed(o.place, name, to.place, toName, flags&unix.RENAME_EXCHANGE != 0)
	}
	return err
}
