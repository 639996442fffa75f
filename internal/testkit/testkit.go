// Package testkit sets up the real parts that tests run on, and takes them down.
package testkit

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Lacking skips the test for want of something. Under CI=true it fails it.
func Lacking(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("CI must provide %s", what)
	}
	t.Skipf("needs %s", what)
}

// Slow leaves a test out of "make test", which runs with -short. "make test-all" has it.
func Slow(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("it is slow, or needs a real server or filesystem; run make test-all")
	}
}

// NeedRoot makes sure that the test runs as root.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Lacking(t, "root")
	}
}

// Need returns the path of a program that the test cannot do without.
func Need(t testing.TB, program string) string {
	t.Helper()
	for _, dir := range []string{"", "/usr/sbin/", "/sbin/", "/usr/lib/openssh/", "/usr/libexec/openssh/"} {
		if path, err := exec.LookPath(dir + program); err == nil {
			return path
		}
	}
	Lacking(t, program)
	return ""
}

// NeedFUSE makes sure that the test can mount.
func NeedFUSE(t testing.TB) {
	t.Helper()
	if unix.Access("/dev/fuse", unix.R_OK|unix.W_OK) != nil {
		Lacking(t, "access to /dev/fuse")
	}
	Need(t, "fusermount3")
}

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Is ends the test unless err is a want.
func Is(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// Equal ends the test unless got, which what describes, is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// Contains ends the test unless text has each of parts in it.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("no %q in:\n%s", part, text)
		}
	}
}

// SameBytes ends the test unless got is want, and says where they part.
func SameBytes(t testing.TB, what string, got, want []byte) {
	t.Helper()
	if bytes.Equal(got, want) {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	t.Fatalf("%s: got %d bytes, want %d; from offset %d got %q, want %q", what, len(got), len(want), at,
		got[at:min(at+16, len(got))], want[at:min(at+16, len(want))])
}

// Eventually waits for a condition that what describes. The limit is only there
// to end a test that has failed.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Run runs a program that must succeed, and returns what it printed.
func Run(t testing.TB, program string, args ...string) string {
	t.Helper()
	if !strings.Contains(program, "/") {
		program = Need(t, program)
	}
	out, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, out)
	}
	return string(out)
}

// Shell runs a script that must succeed, in dir.
func Shell(t testing.TB, dir, script string) string {
	t.Helper()
	// The shell changes folder, because a fork that waits for a FUSE server in
	// this process can deadlock with the garbage collector.
	return Run(t, "bash", "-euo", "pipefail", "-c", `cd "$0"; `+script, dir)
}

// Bytes returns size bytes that depend on seed alone.
func Bytes(seed uint64, size int) []byte {
	var key [32]byte
	for i := range 8 {
		key[i] = byte(seed >> (8 * i))
	}
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data) // never fails
	return data
}

// WriteFile writes a file and its folders.
func WriteFile(t testing.TB, path string, data []byte) {
	t.Helper()
	Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Check(t, os.WriteFile(path, data, 0o644))
}

// ReadFile returns a file's content.
func ReadFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	Check(t, err)
	return data
}

// Open opens a file until the test ends.
func Open(t testing.TB, path string, flags int) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, flags, 0o644)
	Check(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

// Blobs returns the paths of the blobs in a cache root.
func Blobs(t testing.TB, root string) []string {
	t.Helper()
	blobs, err := filepath.Glob(root + "/cache/*/@*/[DET]*")
	Check(t, err)
	return blobs
}

// Allocated returns the bytes that all under the cache/ and graveyard/ of root occupy.
func Allocated(t testing.TB, root string) (total int64) {
	t.Helper()
	for _, top := range []string{root + "/cache", root + "/graveyard"} {
		Check(t, filepath.WalkDir(top, func(path string, _ fs.DirEntry, _ error) error {
			var st unix.Stat_t
			if path != top && unix.Lstat(path, &st) == nil { // it may be culled meanwhile
				total += st.Blocks * 512
			}
			return nil
		}))
	}
	return total
}

// OpenUnder returns the files under dir that a process has open.
func OpenUnder(t testing.TB, pid int, dir string) (paths []string) {
	t.Helper()
	links, err := filepath.Glob("/proc/" + itoa(pid) + "/fd/*")
	Check(t, err)
	for _, link := range links {
		if path, err := os.Readlink(link); err == nil && strings.HasPrefix(path, dir) {
			paths = append(paths, path)
		}
	}
	return paths
}

// Names returns the names in a folder, in order.
func Names(t testing.TB, dir string) (names []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	Check(t, err)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}
