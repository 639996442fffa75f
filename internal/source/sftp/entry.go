package sftp

import (
	"context"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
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

func (e entry) Stat(ctx context.Context, _ source.Freshness) (attr source.Attr, err error) {
	err = e.server.ask(ctx, e.path, func(c *session, remote string) error {
		info, err := c.Lstat(remote)
		if err == nil {
			attr = attrOf(info)
		}
		return err
	})
	return attr, err
}

func (e entry) List(ctx context.Context) (entries []source.Entry, err error) {
	var infos []fs.FileInfo
	err = e.server.ask(ctx, e.path, func(c *session, remote string) error {
		return e.server.beneath(c, remote, func() (err error) {
			infos, err = c.ReadDirContext(ctx, remote)
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	for _, info := range infos {
		if attr := attrOf(info); source.ValidName(info.Name()) {
			entries = append(entries, source.Entry{Name: info.Name(), Type: attr.Type(), Attr: &attr})
		}
	}
	return entries, nil
}

func (e entry) Readlink(ctx context.Context) (target string, err error) {
	err = e.server.ask(ctx, e.path, func(c *session, remote string) (err error) {
		target, err = c.ReadLink(remote)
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
