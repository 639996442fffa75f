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
	// Unattended keeps the first login from asking anything, as it does the later ones.
	Unattended bool
	// Impatient has a login that nobody attends give up soon on a server that does not greet it, for another try.
	Impatient bool
	Troubles  *source.Troubles
}

// A Server is a folder on an SFTP server, as a source.
type Server struct {
	link
	owners  ownerMap
	writers writers
}

func newServer(ctx context.Context, a Address, opts Options) (_ *Server, err error) {
	s := &Server{link: link{troubles: opts.Troubles, impatient: opts.Impatient}, owners: ownerMap{on: opts.MapOwner}}
	if s.ssh, err = newSSH(ctx, opts.Command, a); err != nil {
		return nil, err
	}
	s.open, s.close = context.WithCancel(context.Background())
	return s, nil
}

// Resume returns the source that info has described, and logs in when it can. cause is why it cannot now.
func Resume(ctx context.Context, a Address, opts Options, info source.Info, cause error) (*Server, error) {
	s, err := newServer(ctx, a, opts)
	if err != nil {
		return nil, err
	}
	if s.top = info.Bookmark; s.Info().Identity != info.Identity {
		s.close()
		return nil, fmt.Errorf("source %s was on another server", info.Name)
	}
	s.down, s.tried = &source.Failure{Errno: source.ErrAway, Reason: cause.Error()}, true
	go func() {
		if first := s.reconnect(); first != nil {
			s.start(first)
		}
	}()
	return s, nil
}

// Connect logs in.
func Connect(ctx context.Context, a Address, opts Options) (*Server, error) {
	s, err := newServer(ctx, a, opts)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, s.close)()
	first, failure := s.dial(opts.Unattended)
	if failure != nil {
		s.close()
		hint := "see whether 'sftp' can log in"
		if a.User == "" && a.Port == "" && path.IsAbs(a.Path) {
			hint += ", or if this is an NFS export, mount it first and name that folder"
		}
		return nil, cmp.Or(ctx.Err(), fmt.Errorf("source %s: %w; %s", a.login(), failure, hint))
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
	s.start(first)
	return s, nil
}

func (s *Server) start(first *session) {
	s.owners.find(first, cmp.Or(s.ssh.config["user"], s.ssh.address.User))
	s.set(first, nil)
	go s.keep(first)
}

// Probe implements source.Source. A connection that has just dropped gets one try to come back.
func (s *Server) Probe(ctx context.Context) error {
	for {
		c, err := s.sessionOrCause(ctx)
		if err != nil {
			return err
		}
		stop := context.AfterFunc(ctx, c.hangUp)
		err = errnoOf(c.Stat(s.top).Err())
		if stop(); errors.Is(err, unix.ENOENT) {
			return s.errTopGone()
		} else if !errors.Is(err, errCutOff) {
			return err
		}
	}
}

func (s *Server) errTopGone() error {
	return source.Fail(source.ErrAway, "%s is gone from the server", s.top)
}

// Info implements source.Source.
func (s *Server) Info() source.Info {
	name := "sftp://" + s.ssh.address.login() + s.top
	return source.Info{Name: name, Identity: "sftp " + s.ssh.identity() + " " + s.top, FormerIdentity: name, Bookmark: s.top, ListsAttrs: true}
}

// Pulse implements source.Source.
func (s *Server) Pulse() *source.Pulse { return &s.ssh.pulse }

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
		return s.errTopGone()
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
