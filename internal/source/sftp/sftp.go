// Package sftp is the source for a folder on an SFTP server. It runs the
// system's ssh, so the user's configuration, agent and known hosts apply.
package sftp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// Options say how to reach a server.
type Options struct {
	// Command is ssh, and any options for it.
	Command []string
	// MapOwner shows the files of the remote account as the local user's.
	MapOwner bool
	Troubles *source.Troubles
}

// A Server is a folder on an SFTP server, as a source.
type Server struct {
	link
	owners  ownerMap
	writers writers
}

// Connect logs in.
func Connect(ctx context.Context, a Address, opts Options) (_ *Server, err error) {
	s := &Server{link: link{troubles: opts.Troubles}, owners: ownerMap{on: opts.MapOwner}}
	if s.ssh, err = newSSH(ctx, opts.Command, a); err != nil {
		return nil, err
	}
	s.open, s.close = context.WithCancel(context.Background())
	defer context.AfterFunc(ctx, s.close)()
	first, err := s.dial()
	if err != nil {
		s.close()
		hint := "see whether 'sftp' can log in"
		if a.User == "" && a.Port == "" && path.IsAbs(a.Path) {
			hint += ", or if this is an NFS export, mount it first and name that folder"
		}
		return nil, cmp.Or(ctx.Err(), fmt.Errorf("source %s: %w; %s", a.login(), err, hint))
	}
	var attrs wire.Attrs
	if s.top, err = first.Realpath(cmp.Or(a.Path, ".")).Wait(); err == nil {
		if attrs, err = first.Stat(s.top).Wait(); err == nil && typeOf(typed(attrs, unix.S_IFDIR)) != unix.S_IFDIR {
			err = unix.ENOTDIR
		}
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("source %s:%s: %w; name a folder on the server", a.login(), a.Path, errnoOf(err))
	}
	first.top = s.top
	s.owners.find(first, cmp.Or(s.ssh.config["user"], a.User))
	s.set(first, nil, false)
	go s.keep(first)
	return s, nil
}

// Info implements source.Source.
func (s *Server) Info() source.Info {
	name := "sftp://" + s.ssh.address.login() + s.top
	return source.Info{Name: name, Identity: "sftp " + s.ssh.identity() + " " + s.top, FormerIdentity: name, ListsAttrs: true}
}

// Close implements source.Source.
func (s *Server) Close() error {
	s.close()
	return nil
}

func (s *Server) remote(p string) string { return path.Join(s.top, p) }

// beneath runs call beside a check that the server reaches target through no
// symlink. The protocol cannot make the two one step.
func (s *Server) beneath(c *session, target string, call func() error) error {
	if target == s.top || target == path.Dir(s.top) {
		return call()
	}
	check := c.Realpath(target)
	err := call()
	resolved, checkErr := check.Wait()
	if checkErr == nil && path.Clean(resolved) != target {
		checkErr = unix.ENOTDIR
	}
	return cmp.Or(checkErr, err)
}

// ask runs a call about the name p, which is not followed if it is a symlink.
func (s *Server) ask(ctx context.Context, p string, call func(c *session, remote string) error) error {
	remote := s.remote(p)
	err := s.repeat(ctx, func(c *session) error { return s.beneath(c, path.Dir(remote), func() error { return call(c, remote) }) })
	return s.unlessAway(ctx, about("look at", remote, err))
}

// unlessAway keeps a top folder that has gone from passing for the deletion of all under it.
func (s *Server) unlessAway(ctx context.Context, err error) error {
	if errors.Is(err, unix.ENOENT) && s.repeat(ctx, func(c *session) error { return c.Stat(s.top).Err() }) != nil {
		return source.Fail(source.ErrAway, "%s is gone from the server", s.top)
	}
	return err
}

// Top implements source.Source.
func (s *Server) Top(context.Context) (source.Object, error) { return entry{server: s}, nil }

// Recover implements source.Source. The protocol has no inode numbers.
func (*Server) Recover(context.Context, source.ID) (source.Object, error) {
	return nil, unix.EOPNOTSUPP
}

// Statfs implements source.Source.
func (s *Server) Statfs(ctx context.Context) (st unix.Statfs_t, err error) {
	st = unix.Statfs_t{Bsize: 4096, Frsize: 4096, Namelen: unix.NAME_MAX}
	err = s.repeat(ctx, func(c *session) error {
		if !c.Offers(wire.ExtStatvfs) {
			return nil
		}
		space, err := c.Statvfs(s.top).Wait()
		if _, refused := errors.AsType[*wire.Status](err); refused { // it may be offered and not allowed
			return nil
		}
		blocks := func(n uint64) uint64 { return n * space.Unit / 4096 }
		st.Blocks, st.Bfree, st.Bavail, st.Files, st.Ffree = blocks(space.Blocks), blocks(space.Free), blocks(space.Available), space.Files, space.FreeFiles
		return err
	})
	return st, err
}
