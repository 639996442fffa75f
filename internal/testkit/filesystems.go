package testkit

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

var itoa = strconv.Itoa

// Scratch returns an empty folder that other users can reach. For root it is a
// tmpfs of its own, so that the host's free space does not matter.
func Scratch(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "cfgo")
	Check(t, err)
	Check(t, os.Chmod(dir, 0o755))
	t.Cleanup(func() {
		Unmount(t, dir)
		Check(t, os.RemoveAll(dir))
	})
	if os.Geteuid() == 0 {
		Check(t, unix.Mount("scratch", dir, "tmpfs", 0, "size=16g,nr_inodes=4m,mode=755"))
	}
	return dir
}

var tmpfsHasXattrs = sync.OnceValue(func() bool {
	fd, err := unix.MemfdCreate("probe", unix.MFD_CLOEXEC)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(fd) }()
	return unix.Fsetxattr(fd, "user.probe", []byte{0}, 0) == nil
})

// ScratchWithXattrs is Scratch on a filesystem that has user xattrs.
func ScratchWithXattrs(t testing.TB) string {
	t.Helper()
	if os.Geteuid() == 0 && !tmpfsHasXattrs() { // before Linux 6.6
		dir := newLoop(t, "ext4", 4<<30).Dir + "/scratch"
		Check(t, os.Mkdir(dir, 0o755))
		return dir
	}
	dir := Scratch(t)
	if os.Geteuid() == 0 {
		return dir
	}
	// Without root this is the host's disk, where the default limits would cull or stop.
	var st unix.Statfs_t
	Check(t, unix.Statfs(dir, &st))
	if st.Bavail < st.Blocks/100*8 || errors.Is(unix.Setxattr(dir, "user.probe", nil, 0), unix.EOPNOTSUPP) {
		Lacking(t, "root, or a TMPDIR that has user xattrs and is 8% free")
	}
	return dir
}

// CacheDir returns a place for a cache root.
func CacheDir(t testing.TB) string {
	t.Helper()
	return ScratchWithXattrs(t) + "/root"
}

// Unmount detaches whatever is mounted at or under dir.
func Unmount(t testing.TB, dir string) {
	t.Helper()
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
	Check(t, err)
	for i := len(mounts) - 1; i >= 0; i-- {
		if path := mounts[i].Mountpoint; unix.Unmount(path, unix.MNT_DETACH) != nil {
			_ = exec.Command("fusermount3", "-uz", path).Run() // it may have gone by itself
		}
	}
}

// Mounted reports whether dir is a mountpoint.
func Mounted(t testing.TB, dir string) bool {
	t.Helper()
	mounts, err := mountinfo.GetMounts(mountinfo.SingleEntryFilter(dir))
	Check(t, err)
	return len(mounts) > 0
}

// A Loop is a filesystem in an image file.
type Loop struct {
	Dir, Image string
	t          testing.TB
}

// NewLoop makes and mounts a filesystem. options go to mkfs.
func NewLoop(t testing.TB, fstype string, size int64, options ...string) *Loop {
	t.Helper()
	Slow(t)
	return newLoop(t, fstype, size, options...)
}

func newLoop(t testing.TB, fstype string, size int64, options ...string) *Loop {
	t.Helper()
	NeedRoot(t)
	dir := Scratch(t)
	l := &Loop{Dir: dir + "/mnt", Image: dir + "/image", t: t}
	Check(t, os.Mkdir(l.Dir, 0o755))
	WriteFile(t, l.Image, nil)
	Check(t, os.Truncate(l.Image, size))
	Run(t, "mkfs."+fstype, append(append([]string{"-q"}, options...), l.Image)...)
	l.Mount()
	return l
}

// Mount mounts the image.
func (l *Loop) Mount() {
	l.t.Helper()
	Run(l.t, "mount", "-o", "loop", l.Image, l.Dir)
}

// Unmount unmounts the image once nothing uses it.
func (l *Loop) Unmount() {
	l.t.Helper()
	Eventually(l.t, "the loop filesystem is unmounted", func() bool { return unix.Unmount(l.Dir, 0) == nil })
	// Another test's mount namespace may have a copy, which the next Mount would join.
	Eventually(l.t, "the loop device is free", func() bool { return Run(l.t, "losetup", "-j", l.Image) == "" })
}

// CutPower drops all that is not durable, and fails every call from then on.
func (l *Loop) CutPower() {
	l.t.Helper()
	Run(l.t, "xfs_io", "-x", "-c", "shutdown", l.Dir)
}

// An SSHFS is a folder mounted through OpenSSH's sftp-server, with no network.
type SSHFS struct {
	Dir     string
	t       testing.TB
	args    []string
	log     string
	process *exec.Cmd
}

// NewSSHFS mounts the folder served. options go to sshfs.
func NewSSHFS(t testing.TB, served string, options ...string) *SSHFS {
	t.Helper()
	Slow(t)
	NeedFUSE(t)
	dir := Scratch(t)
	s := &SSHFS{Dir: dir + "/mnt", t: t, log: dir + "/log"}
	script := filepath.Join(dir, "ssh")
	Check(t, os.WriteFile(script, []byte("#!/bin/sh\nexec "+Need(t, "sftp-server")+" -e -l INFO 2>>"+s.log+"\n"), 0o755))
	Check(t, os.Mkdir(s.Dir, 0o755))
	s.args = append([]string{"-f", "-o", "ssh_command=" + script, "server:" + served, s.Dir}, options...)
	s.Mount()
	t.Cleanup(s.Unmount)
	return s
}

// Mount starts sshfs.
func (s *SSHFS) Mount() {
	s.t.Helper()
	s.process = exec.Command(Need(s.t, "sshfs"), s.args...)
	Check(s.t, s.process.Start())
	Eventually(s.t, "sshfs is mounted", func() bool { return Mounted(s.t, s.Dir) })
}

// Unmount ends sshfs, whatever is open on it.
func (s *SSHFS) Unmount() {
	if s.process != nil {
		Unmount(s.t, s.Dir)
		_ = s.process.Process.Kill()
		_ = s.process.Wait()
		s.process = nil
	}
}

var (
	sftpOpen  = regexp.MustCompile(`(?m)^open "`)
	sftpClose = regexp.MustCompile(`(?m)^close ".*" bytes read (\d+)`)
)

// BytesRead waits until the server has no file open, and returns how much it
// has read from files in all.
func (s *SSHFS) BytesRead() (total int64) {
	s.t.Helper()
	var closes [][][]byte
	Eventually(s.t, "sftp-server has closed its files", func() bool {
		log := ReadFile(s.t, s.log)
		closes = sftpClose.FindAllSubmatch(log, -1)
		return len(closes) == len(sftpOpen.FindAll(log, -1))
	})
	for _, match := range closes {
		n, err := strconv.ParseInt(string(match[1]), 10, 64)
		Check(s.t, err)
		total += n
	}
	return total
}

// NewSpy mounts the folder served through spyfs.
func NewSpy(t testing.TB, served string, opts spyfs.Options) *spyfs.FS {
	t.Helper()
	NeedFUSE(t)
	dir := Scratch(t) + "/mnt"
	Check(t, os.Mkdir(dir, 0o755))
	spy, err := spyfs.Mount(served, dir, opts)
	Check(t, err)
	return spy
}

// Populate fills the folder of a volume with empty files named as blobs are,
// and returns their paths.
func Populate(t testing.TB, volume string, count int) (paths []string) {
	t.Helper()
	for fan := range layout.Fans {
		Check(t, os.MkdirAll(volume+"/"+layout.FanName(fan), 0o700))
	}
	for i := range count {
		key := fmt.Sprintf("datasets/images/train/n%08d/image-%08d.jpeg", i/1000, i)
		paths = append(paths, volume+"/"+layout.FanName(layout.FanOf(key))+"/"+layout.BlobName(key))
		Check(t, unix.Mknod(paths[i], unix.S_IFREG|0o600, 0))
	}
	return paths
}
