package disk

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestNoCallFollowsALinkOutOfTheRoot(t *testing.T) {
	dir := tk.Scratch(t)
	tk.WriteFile(t, dir+"/outside/file", nil)
	tk.WriteFile(t, dir+"/root/own", nil)
	tk.Check(t, os.Mkdir(dir+"/outside/folder", 0o700))
	tk.Check(t, os.Symlink(dir+"/outside", dir+"/root/link"))
	root, err := OpenRoot(dir+"/root", false)
	tk.Check(t, err)
	defer root.Close()
	temp, err := root.Temp(".")
	tk.Check(t, err)
	defer temp.Close()
	for way, want := range map[string]error{"link/": unix.ELOOP, "../outside/": unix.EXDEV} {
		_, statErr := root.StatName(way + "file")
		_, mkdirErr := root.Mkdir(way + "new")
		_, openErr := root.Open(way+"file", unix.O_RDONLY)
		for _, err := range []error{
			statErr, mkdirErr, openErr, root.Mkfifo(way + "new"), root.Link(temp, way+"new"), root.Unlink(way + "file"),
			root.Rmdir(way + "folder"), root.Rename(way+"file", root, "new"), root.Rename("own", root, way+"new"),
		} {
			tk.Is(t, err, want)
		}
	}
	_, err = root.StatName("..")
	tk.Is(t, err, unix.EXDEV)
	tk.Equal(t, "names outside", len(tk.Names(t, dir+"/outside")), 2)
}
