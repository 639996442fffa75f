package e2e

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestListingsHaveEachUntouchedNameOnce(t *testing.T) {
	for _, via := range writableBackends {
		for _, mode := range []string{"none", "auto", "always"} {
			t.Run(via.name+"/"+mode, func(t *testing.T) {
				t.Parallel()
				store := tk.Scratch(t)
				m := via.mount(t, store, "--cache", mode)
				deleteAsListed(t, m, store)
				resumeOnNewDescriptors(t, m, store)
			})
		}
	}
}

func fillFolder(t *testing.T, prefix string, count int) {
	t.Helper()
	for i := range count {
		tk.WriteFile(t, fmt.Sprintf("%s%04d", prefix, i), nil)
	}
}

// someNames returns the next few names of an open folder.
func someNames(t *testing.T, dir *os.File) (names []string, more bool) {
	t.Helper()
	buf := make([]byte, 1024)
	n, err := unix.Getdents(int(dir.Fd()), buf)
	tk.Check(t, err)
	_, _, names = unix.ParseDirent(buf[:n], -1, nil)
	return names, n > 0
}

// deleteAsListed is rm -r, while others list the folder and so refill the kernel's cache.
func deleteAsListed(t *testing.T, m *tk.Mount, store string) {
	t.Helper()
	fillFolder(t, store+"/doomed/f", 400)
	tk.Names(t, m.Path("doomed"))
	dir := tk.Open(t, m.Path("doomed"), os.O_RDONLY)
	for names, more := someNames(t, dir); more; names, more = someNames(t, dir) {
		for _, name := range names {
			tk.Check(t, os.Remove(m.Path("doomed/"+name)))
		}
		tk.Equal(t, "names that another listing has", len(tk.Names(t, m.Path("doomed"))), len(tk.Names(t, store+"/doomed")))
	}
	tk.Equal(t, "names that were never listed", len(tk.Names(t, store+"/doomed")), 0)
}

// resumeOnNewDescriptors is how a file server lists a folder, while another client changes it.
func resumeOnNewDescriptors(t *testing.T, m *tk.Mount, store string) {
	t.Helper()
	fillFolder(t, store+"/d/keep", 200)
	want := tk.Names(t, store+"/d")
	fillFolder(t, store+"/d/churn", 200)
	var got []string
	for i, offset, more := 0, int64(0), true; more; i++ {
		dir := tk.Open(t, m.Path("d"), os.O_RDONLY)
		_, err := unix.Seek(int(dir.Fd()), offset, io.SeekStart)
		tk.Check(t, err)
		var names []string
		names, more = someNames(t, dir)
		got = append(got, slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, "keep") })...)
		offset, err = unix.Seek(int(dir.Fd()), 0, io.SeekCurrent)
		tk.Check(t, err)
		tk.Shell(t, store+"/d", fmt.Sprintf("rm -f churn%03d?; touch added%d", i, i))
	}
	slices.Sort(got)
	tk.Equal(t, "untouched names", strings.Join(got, " "), strings.Join(want, " "))
}
