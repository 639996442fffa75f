// Package mountpoint prepares, checks and clears the folders that we mount on.
package mountpoint

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const (
	// Subtype is the FUSE subtype of our mounts.
	Subtype = "cachefilesd-go"
	// FSType is the type of our mounts in the mount table.
	FSType = "fuse." + Subtype
)

// ErrLayout means that the source, the cache and the mountpoint lie within one
// another in a way that would make the mount wait for itself.
var ErrLayout = errors.New("paths overlap")

// Resolve returns path without symlinks, as far as it exists and answers.
func Resolve(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	for rest := ""; ; path, rest = filepath.Dir(path), filepath.Join(filepath.Base(path), rest) {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			return filepath.Join(resolved, rest), nil
		} else if path == "/" {
			return "", err
		}
	}
}

// Within reports whether the path inner is outer, or lies under it.
func Within(inner, outer string) bool {
	return inner == outer || strings.HasPrefix(inner, strings.TrimSuffix(outer, "/")+"/")
}

// CheckLayout returns an ErrLayout, or nil. sourceDir is "" for a source that
// is no local folder.
func CheckLayout(sourceDir, cacheDir, mountpoint string) error {
	mountpoint, err := Resolve(mountpoint)
	if err != nil {
		return err
	}
	if cacheDir, err = Resolve(cacheDir); err != nil {
		return err
	}
	const elsewhere = "choose another mountpoint"
	switch {
	case Within(cacheDir, mountpoint):
		return fmt.Errorf("%w: cache dir %s is inside the mountpoint %s; choose another --cache-dir", ErrLayout, cacheDir, mountpoint)
	case Within(mountpoint, filepath.Join(cacheDir, "cache")), Within(mountpoint, filepath.Join(cacheDir, "graveyard")):
		return fmt.Errorf("%w: mountpoint %s is inside the cache; %s", ErrLayout, mountpoint, elsewhere)
	case sourceDir == "":
	case Within(sourceDir, mountpoint):
		return fmt.Errorf("%w: source %s is inside the mountpoint %s; %s", ErrLayout, sourceDir, mountpoint, elsewhere)
	case Within(cacheDir, sourceDir) && !Within(mountpoint, sourceDir):
		return fmt.Errorf("%w: cache dir %s is inside the source %s; choose a --cache-dir on a local disk", ErrLayout, cacheDir, sourceDir)
	case Within(sourceDir, filepath.Join(cacheDir, "cache")), Within(sourceDir, filepath.Join(cacheDir, "graveyard")):
		return fmt.Errorf("%w: source %s is inside the cache, where it would be culled; choose another --cache-dir", ErrLayout, sourceDir)
	case Within(mountpoint, sourceDir):
		return fmt.Errorf("%w: mountpoint %s is inside the source %s; %s", ErrLayout, mountpoint, sourceDir, elsewhere)
	}
	return nil
}

// Top returns the mount that path is the mountpoint of, or nil.
func Top(path string) (*mountinfo.Info, error) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != path, false })
	if len(mounts) == 0 {
		return nil, err
	}
	return mounts[len(mounts)-1], nil
}

// Prepare makes path a folder that can be mounted on.
func Prepare(path string) error {
	for {
		m, err := Top(path)
		if err != nil {
			return err
		}
		if m == nil || !strings.HasPrefix(m.FSType, "fuse") {
			break
		}
		var st unix.Statfs_t // unlike stat, statfs is never answered from a cache
		if dead := errors.Is(unix.Statfs(path, &st), unix.ENOTCONN); !dead || m.FSType != FSType {
			return fmt.Errorf("%s is mounted there already; unmount it, or choose another mountpoint", m.Source)
		}
		if err := Detach(path, false); err != nil {
			return fmt.Errorf("a crash left it mounted, and %w", err)
		}
	}
	err := os.MkdirAll(path, 0o755)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("%w; choose a folder, or a place where you can make one", pathErr.Err)
	}
	return checkFUSE(path)
}

// Detach unmounts path even if it is busy. With force, it also fails the
// requests of those who still have files open.
func Detach(path string, force bool) error {
	flags := unix.MNT_DETACH | unix.UMOUNT_NOFOLLOW
	if force {
		flags |= unix.MNT_FORCE
	}
	return unmount(path, flags, "-uz")
}

// Unmount gives EBUSY if path is in use.
func Unmount(path string) error { return unmount(path, unix.UMOUNT_NOFOLLOW, "-u") }

func unmount(path string, flags int, helperFlags string) error {
	if err := unix.Unmount(path, flags); err == nil || errors.Is(err, unix.EBUSY) {
		return err
	}
	helper, err := fusermount()
	if err != nil {
		return err
	}
	cmd := exec.Command(helper, helperFlags, "--", path)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	if out, err := cmd.CombinedOutput(); strings.Contains(string(out), "resource busy") {
		return unix.EBUSY
	} else if err != nil {
		return fmt.Errorf("unmounting failed: %s", strings.TrimSpace(string(out)))
	}
	return nil
}

func fusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing; install the fuse3 package, or run as root")
}

// CheckAllowOther explains why this user cannot let others in, if wanted and so.
func CheckAllowOther(wanted bool) error {
	if !wanted || os.Geteuid() == 0 {
		return nil
	}
	if conf, _ := os.ReadFile("/etc/fuse.conf"); !regexp.MustCompile(`(?m)^\s*user_allow_other`).Match(conf) {
		return errors.New("--allow-other is for root; run as root, or add user_allow_other to /etc/fuse.conf")
	}
	return nil
}

// checkFUSE explains what keeps this user from mounting, if that can be foreseen.
func checkFUSE(mountpoint string) error {
	switch err := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); {
	case errors.Is(err, unix.ENOENT):
		return errors.New("/dev/fuse is missing; run 'modprobe fuse', or give the container --device /dev/fuse")
	case err != nil:
		return fmt.Errorf("/dev/fuse: %w; its mode should be 0666", err)
	case os.Geteuid() == 0:
		return nil
	}
	if _, err := fusermount(); err != nil {
		return err
	}
	if unix.Access(mountpoint, unix.W_OK) != nil {
		return errors.New("you cannot write to it; choose a folder of your own")
	}
	return nil
}
