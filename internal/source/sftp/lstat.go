package sftp

import (
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp/wire"
)

// Some servers, such as ProFTPD, follow a symlink in LSTAT, and give each target as a path from
// their own root. So a READLINK goes along with each LSTAT, unless the server is OpenSSH.

func (c *session) isOpenSSH() bool { return c.Offers(wire.ExtLsetstat) }

// lstat describes remote, and follows no symlink.
func (c *session) lstat(remote string) (wire.Attrs, error) {
	attrs, _, err := c.inspect(remote)
	return attrs, err
}

func (c *session) readlink(remote string) (string, error) {
	if c.isOpenSSH() {
		return c.Readlink(remote).Wait()
	}
	attrs, target, err := c.inspect(remote)
	if err == nil && target == "" {
		if err = unix.EINVAL; typeOf(attrs) == unix.S_IFLNK {
			err = unix.EOPNOTSUPP
		}
	}
	return target, err
}

// inspect is lstat, and also gives the target of a symlink if it has asked for that.
func (c *session) inspect(remote string) (_ wire.Attrs, target string, _ error) {
	stat, lacking := c.Stat, c.noLstat.Load()
	if !lacking {
		stat = c.Lstat
	}
	asked := stat(remote)
	if !c.isOpenSSH() {
		target, _ = c.Readlink(remote).Wait() // it fails for all but a symlink
	}
	attrs, err := asked.Wait()
	switch {
	case wire.Is(err, wire.Unsupported) && !lacking:
		c.noLstat.Store(true)
		return c.inspect(remote)
	case target != "":
		if typeOf(attrs) != unix.S_IFLNK {
			c.followsLinks.Store(true)
		}
		if c.followsLinks.Load() {
			target = c.relative(remote, target)
		}
		attrs.Fields, attrs.Size, attrs.Mode = attrs.Fields|wire.Size|wire.Mode|wire.Times, uint64(len(target)), unix.S_IFLNK|0o777
		return attrs, target, nil
	case err != nil || typeOf(attrs) != 0:
		return attrs, "", err
	}
	if _, err := c.List(remote); err == nil { // nothing else tells a folder
		return typed(attrs, unix.S_IFDIR), "", nil
	}
	return typed(attrs, unix.S_IFREG), "", nil
}

// relative returns the way from the symlink at link to an absolute target under the top, and any other target as it is.
func (c *session) relative(link, target string) string {
	if target = path.Clean(target); strings.HasPrefix(target+"/", strings.TrimSuffix(c.top, "/")+"/") {
		if way, err := filepath.Rel(path.Dir(link), target); err == nil {
			return way
		}
	}
	return target
}
