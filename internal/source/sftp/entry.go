package sftp

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// An entry is a path on the server, with whatever is there at each call.
type entry struct {
	server *Server
	path   string
}

func (e entry) at(path string) entry { return entry{e.server, source.Join(e.path, path)} }

func (e entry) remote() string { return e.server.remote(e.path) }

func (e entry) Find(_ context.Context, path string) (source.Object, error) { return e.at(path), nil }

func (entry) Close() error { return nil }

func (e entry) attrs(ctx context.Context) (attrs wire.Attrs, err error) {
	err = e.server.ask(ctx, e.path, func(c *session, remote string) (err error) {
		attrs, err = c.lstat(remote)
		return err
	})
	return attrs, err
}

func (e entry) Stat(ctx context.Context, _ source.Freshness) (source.Attr, error) {
	attrs, err := e.attrs(ctx)
	return e.server.owners.attrOf(attrs), err
}

func (e entry) List(ctx context.Context) (entries []source.Entry, err error) {
	var listed []wire.Entry
	var trueLinks bool
	err = e.server.ask(ctx, e.path, func(c *session, remote string) error {
		trueLinks = c.isOpenSSH()
		return e.server.beneath(c, remote, func() (err error) {
			listed, err = c.List(remote)
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	for _, l := range listed {
		next := source.Entry{Name: l.Name, Type: typeOf(l.Attrs)}
		if next.Type != 0 && (next.Type != unix.S_IFLNK || trueLinks) && l.Has(wire.Size|wire.Times) {
			next.Attr = new(e.server.owners.attrOf(l.Attrs))
		}
		if source.ValidName(l.Name) {
			entries = append(entries, next)
		}
	}
	return entries, nil
}

func (e entry) Readlink(ctx context.Context) (target string, err error) {
	err = e.server.ask(ctx, e.path, func(c *session, remote string) (err error) {
		target, err = c.readlink(remote)
		return err
	})
	return target, err
}

func (entry) Getxattr(context.Context, string) ([]byte, error) { return nil, unix.EOPNOTSUPP }

func (entry) Listxattr(context.Context) ([]string, error) { return nil, nil }

func (e entry) Access(ctx context.Context, mask uint32) error { return access(ctx, e, mask) }

// access refuses just what nobody may do, since only the server knows who we are there.
func access(ctx context.Context, o source.Object, mask uint32) error {
	attr, err := o.Stat(ctx, source.Fresh)
	if err == nil && mask&unix.X_OK != 0 && attr.Mode&0o111 == 0 {
		return unix.EACCES
	}
	return err
}
