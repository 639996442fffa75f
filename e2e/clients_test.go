package e2e

import (
	"os"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// A backend makes a store, and returns what each new client mounts to reach it.
type backend struct {
	name    string
	connect func(t *testing.T, store string) (source string)
	// flags, if set, are what a mount needs to reach it.
	flags func(t *testing.T) []string
	// weak says that it has whole-second times and no inode numbers.
	weak bool
}

var (
	plainFolder = backend{name: "folder", connect: func(_ *testing.T, store string) string { return store }}
	overSSHFS   = backend{name: "sshfs", weak: true, connect: func(t *testing.T, store string) string {
		t.Helper()
		return tk.NewSSHFS(t, store, "-o", "dir_cache=no,attr_timeout=0,entry_timeout=0").Dir
	}}
	overSFTP = backend{
		name: "sftp", weak: true, connect: func(_ *testing.T, store string) string { return "server:" + store },
		flags: func(t *testing.T) []string {
			t.Helper()
			return []string{"--ssh-command", "ssh -F " + tk.NewSSHD(t, 0).Config}
		},
	}
	writableBackends = []backend{plainFolder, overSSHFS, overSFTP}
)

func (b backend) mount(t *testing.T, store string, flags ...string) *tk.Mount {
	t.Helper()
	if b.flags != nil {
		flags = append(b.flags(t), flags...)
	}
	return tk.NewMount(t, b.connect(t, store), flags...)
}

// closeToOpen lists the ways to ask for close-to-open consistency.
var closeToOpen = map[string][]string{
	"none":       {"--cache", "none"},
	"auto":       nil,
	"always-cto": {"--cache", "always", "--cto"},
}

// clients are two machines that share a store.
type clients struct {
	a, b  *tk.Mount
	store string
	backend
	mode string
}

func newClients(t *testing.T, via backend, flags ...string) clients {
	t.Helper()
	store := tk.Scratch(t)
	return clients{
		a: via.mount(t, store, flags...), b: via.mount(t, store, flags...), store: store, backend: via,
	}
}

// in returns the clients as a subtest sees them, in a folder of its own.
func (c clients) in(t *testing.T, folder string) clients {
	t.Helper()
	c.store += "/" + folder
	tk.Check(t, os.Mkdir(c.store, 0o755))
	for _, m := range []**tk.Mount{&c.a, &c.b} {
		view := **m
		view.T, view.Dir = t, view.Path(folder)
		*m = &view
	}
	return c
}

// tell runs each story for each backend and each way to close-to-open.
func tell(t *testing.T, backends []backend, stories map[string]func(*testing.T, clients)) {
	t.Helper()
	for _, via := range backends {
		for mode, flags := range closeToOpen {
			t.Run(via.name+"/"+mode, func(t *testing.T) {
				t.Parallel()
				c := newClients(t, via, flags...)
				c.mode = mode
				for name, story := range stories {
					t.Run(name, func(t *testing.T) { story(t, c.in(t, name)) })
				}
			})
		}
	}
}

func appendTo(t *testing.T, path, text string) {
	t.Helper()
	f := tk.Open(t, path, os.O_WRONLY|os.O_APPEND|os.O_CREATE)
	_, err := f.WriteString(text)
	tk.Check(t, err)
	tk.Check(t, f.Close())
}

func writeAt(t *testing.T, f *os.File, off int, text string) {
	t.Helper()
	_, err := f.WriteAt([]byte(text), int64(off))
	tk.Check(t, err)
}

func isMissing(t *testing.T, path string) {
	t.Helper()
	_, err := os.Open(path)
	tk.Is(t, err, os.ErrNotExist)
}
