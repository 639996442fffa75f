// Package sftp is the source for a folder on an SFTP server. It runs the
// system's ssh, so the user's configuration, agent and known hosts apply.
package sftp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path"

	"github.com/pkg/sftp"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A Server is a folder on an SFTP server, as a source.
type Server struct {
	link
	top string // absolute, with no symlink
}

// Connect logs in. command is ssh and any options for it.
func Connect(ctx context.Context, a Address, command []string, log *slog.Logger) (*Server, error) {
	s := &Server{link: link{command: command, address: a, log: log}}
	s.open, s.close = context.WithCancel(context.Background())
	defer context.AfterFunc(ctx, s.close)()
	first, err := s.dial()
	if err != nil {
		s.close()
		return nil, fmt.Errorf("source %s: %w; see whether 'sftp' can log in", a.login(), err)
	}
	var info fs.FileInfo
	if s.top, err = first.RealPath(cmp.Or(a.Path, ".")); err == nil {
		if info, err = first.Lstat(s.top); err == nil && !info.IsDir() {
			err = unix.ENOTDIR
		}
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("source %s:%s: %w; name a folder on the server", a.login(), a.Path, errnoOf(err))
	}
	go s.keep(first)
	return s, nil
}

// Info implements source.Source.
func (s *Server) Info() source.Info {
	name := "sftp://" + s.address.login() + s.top
	return source.Info{Name: name, Identity: name}
}

// Close implements source.Source.
func (s *Server) Close() error {
	s.close()
	return nil
}

// isAnswer reports whether err is one that pkg/sftp, or we, make of a status.
func isAnswer(err error) bool {
	_, ours := err.(unix.Errno) //nolint:errorlint // a wrapped errno is the pipe's
	return ours || errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)
}

// errFailure stands for the one status that version 3 of the protocol has for
// most errors. It is EIO unless the caller can work out a better one.
const errFailure = unix.EIO

func errnoOf(err error) error {
	status, _ := errors.AsType[*sftp.StatusError](err)
	switch errno, ours := err.(unix.Errno); { //nolint:errorlint // as above
	case ours:
		return errno
	case errors.Is(err, fs.ErrNotExist):
		return unix.ENOENT
	case errors.Is(err, fs.ErrPermission):
		return unix.EACCES
	case status == nil:
		return err
	case status.FxCode() == sftp.ErrSSHFxOpUnsupported:
		return unix.EOPNOTSUPP
	case status.FxCode() == sftp.ErrSSHFxBadMessage:
		return unix.EINVAL
	}
	return errFailure
}

func (s *Server) remote(p string) string { return path.Join(s.top, p) }

// beneath runs call beside a check that the server reaches target through no
// symlink. The protocol cannot make the two one step.
func (s *Server) beneath(c *session, target string, call func() error) error {
	if target == s.top || target == path.Dir(s.top) {
		return call()
	}
	checked := make(chan error, 1)
	go func() {
		resolved, err := c.RealPath(target)
		if err == nil && resolved != target {
			err = unix.ENOTDIR
		}
		checked <- err
	}()
	err := call()
	return cmp.Or(<-checked, err)
}

func attrOf(info fs.FileInfo) source.Attr {
	st, _ := info.Sys().(*sftp.FileStat)
	changed := source.Time{Sec: int64(st.Mtime)}
	return source.Attr{
		Size: int64(st.Size), Blocks: int64(st.Size+511) / 512, Mode: st.Mode, Nlink: 1, UID: st.UID, GID: st.GID,
		Atime: source.Time{Sec: int64(st.Atime)}, Mtime: changed, Ctime: changed,
	}
}

// ask runs a call about the name p, which is not followed if it is a symlink.
func (s *Server) ask(ctx context.Context, p string, call func(c *session, remote string) error) error {
	remote := s.remote(p)
	err := s.repeat(ctx, func(c *session) error { return s.beneath(c, path.Dir(remote), func() error { return call(c, remote) }) })
	if errors.Is(err, unix.ENOENT) && s.topIsGone(ctx) {
		return source.ErrAway
	}
	return err
}

func (s *Server) topIsGone(ctx context.Context) bool {
	return s.repeat(ctx, func(c *session) error { _, err := c.Lstat(s.top); return err }) != nil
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
		if _, offered := c.HasExtension("statvfs@openssh.com"); !offered {
			return nil
		}
		vfs, err := c.StatVFS(s.top)
		if err == nil {
			blocks := func(n uint64) uint64 { return n * vfs.Frsize / 4096 }
			st.Blocks, st.Bfree, st.Bavail, st.Files, st.Ffree = blocks(vfs.Blocks), blocks(vfs.Bfree), blocks(vfs.Bavail), vfs.Files, vfs.Ffree
		}
		return err
	})
	return st, err
}
