package sftp

import (
	"context"
	"errors"
	"path"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// entryOf returns the path that an Object of this package was found at.
func entryOf(o source.Object) (entry, error) {
	if e, ok := source.Unshared(o).(entry); ok {
		return e, nil
	}
	return entry{}, source.ErrByPathOnly
}

// change runs a call that changes the name e, and perhaps others, once it is
// known that no symlink leads to their folders.
func (e entry) change(ctx context.Context, call func(c *session) error, others ...entry) error {
	for _, named := range append(others, e) {
		if err := e.server.ask(ctx, named.path, func(*session, string) error { return nil }); err != nil {
			return err
		}
	}
	return about("change", e.remote(), e.server.once(ctx, call))
}

// create is change for a call that makes e.
func (e entry) create(ctx context.Context, call func(c *session) error, others ...entry) error {
	err := e.change(ctx, call, others...)
	if errors.Is(err, errFailure) || errors.Is(err, unix.EACCES) {
		if _, statErr := e.Stat(ctx, source.Fresh); statErr == nil {
			return unix.EEXIST
		}
	}
	return err
}

func masked(ctx context.Context, mode uint32) wire.Attrs {
	return wire.Attrs{Fields: wire.Mode, Mode: mode & 0o7777 &^ source.CallerOf(ctx).Umask}
}

func (e entry) Mkdir(ctx context.Context, name string, mode uint32) error {
	e, want := e.at(name), masked(ctx, mode)
	return e.create(ctx, func(c *session) error {
		if err := c.Mkdir(e.remote(), want).Err(); err != nil {
			return err
		}
		if made, err := c.lstat(e.remote()); err == nil && typeOf(made) == unix.S_IFDIR {
			e.server.owners.learn(made)
			if want.Mode |= made.Mode & unix.S_ISGID; made.Mode&0o7777 != want.Mode { // by the server's umask
				_ = c.Setstat(e.remote(), want).Err() // one that refuses has its own rules
			}
		}
		return nil
	})
}

// Mknod can make regular files only.
func (e entry) Mknod(ctx context.Context, name string, mode, _ uint32) error {
	if mode&unix.S_IFMT != unix.S_IFREG {
		return unix.EPERM
	}
	f, err := e.Create(ctx, name, unix.O_WRONLY, mode)
	if err != nil {
		return err
	}
	return f.Close()
}

func (e entry) Symlink(ctx context.Context, name, target string) error {
	e = e.at(name)
	return e.create(ctx, func(c *session) error { return c.Symlink(target, e.remote()).Err() })
}

func (e entry) Link(ctx context.Context, name string, target source.Object) error {
	from, err := entryOf(target)
	if err != nil {
		return err
	}
	to := e.at(name)
	return to.create(ctx, func(c *session) error {
		if !c.Offers(wire.ExtHardlink) {
			return unix.EPERM
		}
		return c.Link(from.remote(), to.remote()).Err()
	}, from)
}

func (e entry) Unlink(ctx context.Context, name string) error {
	e = e.at(name)
	err := e.change(ctx, func(c *session) error { return c.Remove(e.remote()).Err() })
	if err == nil {
		e.server.writers.moved(e.remote(), "")
	} else if errors.Is(err, errFailure) {
		if attr, _ := e.Stat(ctx, source.Fresh); attr.IsDir() {
			return unix.EISDIR
		}
	}
	return err
}

func (e entry) Rmdir(ctx context.Context, name string) error {
	e = e.at(name)
	return e.unlessFull(ctx, e.change(ctx, func(c *session) error { return c.Rmdir(e.remote()).Err() }))
}

// unlessFull turns a failure into ENOTEMPTY if that is what it was.
func (e entry) unlessFull(ctx context.Context, err error) error {
	if errors.Is(err, errFailure) {
		if entries, _ := e.List(ctx); len(entries) > 0 {
			return unix.ENOTEMPTY
		}
	}
	return err
}

// Rename uses an extension where it can, since the protocol's own rename replaces nothing.
func (e entry) Rename(ctx context.Context, name string, toDir source.Object, toName string, flags uint32) error {
	to, err := entryOf(toDir)
	if err != nil {
		return err
	}
	from, to := e.at(name), to.at(toName)
	switch flags {
	case unix.RENAME_NOREPLACE:
		if _, err = to.attrs(ctx); err == nil { // many servers replace even so
			return unix.EEXIST
		}
		err = to.create(ctx, func(c *session) error { return c.rename(from.remote(), to.remote(), false) }, from)
	case 0:
		err = to.unlessFull(ctx, to.change(ctx, func(c *session) error {
			return c.rename(from.remote(), to.remote(), c.Offers(wire.ExtRename))
		}, from))
	default:
		return unix.EINVAL
	}
	if err == nil {
		e.server.writers.moved(from.remote(), to.remote())
	} else if errors.Is(err, errFailure) && path.Dir(from.path) != path.Dir(to.path) {
		return unix.EXDEV // most likely, and at this mv copies instead, and meets any other cause
	}
	return err
}

// rename is done in steps for a symlink on a server that would follow it, and move its target.
func (c *session) rename(from, to string, replace bool) error {
	if !c.isOpenSSH() {
		_, target, _ := c.inspect(from)
		old, oldTarget, err := c.inspect(to)
		if c.followsLinks.Load() && (oldTarget != "" || target != "" && err == nil && typeOf(old) != unix.S_IFDIR) {
			if err := c.Remove(to).Err(); err != nil {
				return err
			}
		}
		if c.followsLinks.Load() && target != "" {
			if err := c.Symlink(target, to).Err(); err != nil {
				return err
			}
			return c.Remove(from).Err()
		}
	}
	if replace {
		return c.Replace(from, to).Err()
	}
	return c.Rename(from, to).Err()
}

func (e entry) SetAttr(ctx context.Context, change source.Change) error {
	old, err := e.attrs(ctx)
	if err != nil {
		return err
	}
	return about("change", e.remote(), e.server.once(ctx, func(c *session) error {
		for _, step := range e.server.owners.changesOf(old, change) {
			if err := e.set(c, step, old); err != nil {
				return err
			}
		}
		return nil
	}))
}

func (e entry) set(c *session, step, old wire.Attrs) error {
	switch isLink := typeOf(old) == unix.S_IFLNK; {
	case isLink && c.Offers(wire.ExtLsetstat):
		return c.Lsetstat(e.remote(), step).Err()
	case isLink: // the server would follow it
		return unix.EOPNOTSUPP
	}
	err := c.Setstat(e.remote(), step).Err()
	if lacks(err) && step == (wire.Attrs{Fields: wire.Size}) { // an open can empty a file too
		var h handle
		if h, err = e.server.openFile(c, e.remote(), wire.Write|wire.Create|wire.Truncate); err == nil {
			err = c.Close(h.id).Err()
		}
	}
	return err
}

func (entry) Setxattr(context.Context, string, []byte, int) error { return unix.EOPNOTSUPP }

func (entry) Removexattr(context.Context, string) error { return unix.EOPNOTSUPP }

// Sync does nothing for a folder that the server cannot open.
func (e entry) Sync(ctx context.Context, dataOnly bool) error {
	f, err := e.Open(ctx, "", unix.O_RDONLY)
	if err == nil {
		err = errors.Join(f.Sync(ctx, dataOnly), f.Close())
	}
	if err != nil && !errors.Is(err, source.ErrAway) {
		if attr, _ := e.Stat(ctx, source.Fresh); attr.IsDir() {
			return nil
		}
	}
	return err
}
