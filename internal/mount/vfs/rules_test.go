package vfs

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/coherence"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// change does one random thing to the files 0 to 2 in the folders a and b, as another client.
func change(t *testing.T, random *rand.Rand, store string, step int) {
	t.Helper()
	path := func() string { return fmt.Sprint(store, "/", "ab"[random.IntN(2):][:1], "/", random.IntN(3)) }
	write := func(path string) {
		tk.WriteFile(t, path, []byte(strings.Repeat(fmt.Sprint(step, " "), 1+random.IntN(3))))
		tk.Check(t, os.Chtimes(path, time.Time{}, time.Unix(int64(step), 1)))
	}
	var err error
	switch random.IntN(7) {
	case 0, 1:
		write(path())
	case 2:
		write(store + "/next")
		err = os.Rename(store+"/next", path())
	case 3:
		err = os.Rename(path(), path())
	case 4:
		err = os.Link(path(), path())
	case 5:
		err = os.Remove(path())
	case 6:
		err = unix.Renameat2(unix.AT_FDCWD, store+"/a", unix.AT_FDCWD, store+"/b", unix.RENAME_EXCHANGE)
	}
	if !errors.Is(err, os.ErrNotExist) && !errors.Is(err, os.ErrExist) {
		tk.Check(t, err)
	}
}

func TestAnOpenGivesTheFileThatHasTheName(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			k, random := newKernel(t, seed), rand.New(rand.NewPCG(seed, 1))
			tk.Shell(t, k.store, "mkdir a b")
			for step := 0; step < 60 && !t.Failed(); step++ {
				change(t, random, k.store, step)
				path := fmt.Sprint("ab"[random.IntN(2):][:1], "/", random.IntN(3))
				want, missing := os.ReadFile(k.store + "/" + path)
				h, err := k.open(uint32(1+random.IntN(3)), k.root(), path, []int{unix.O_RDONLY, unix.O_RDWR}[random.IntN(2)])
				if missing != nil {
					tk.Is(t, err, unix.ENOENT)
					continue
				}
				tk.Check(t, err)
				tk.Equal(t, fmt.Sprint("step ", step, ": ", path), k.sendfile(h), string(want))
				if random.IntN(3) == 0 {
					t.Cleanup(h.Close)
				} else {
					h.Close()
				}
			}
		})
	}
}

func TestADescriptorStaysWithItsFile(t *testing.T) {
	k := newKernel(t, 1)
	tk.WriteFile(t, k.store+"/f", []byte("old"))
	old := k.mustOpen("f")
	tk.Shell(t, k.store, "mv f moved; echo -n other >f; chmod 644 f")
	tk.Equal(t, "the name", k.sendfile(k.mustOpen("f")), "other")
	tk.Equal(t, "the descriptor", k.sendfile(old), "old")
	_, err := old.node.SetAttr(k.context(2), nil, source.Change{Mode: new(uint32(0o600))})
	tk.Check(t, err)
	tk.Equal(t, "modes", tk.Shell(t, k.store, "stat -c %a f moved"), "644\n600\n")
	tk.Equal(t, "the node under its new name", k.mustOpen("moved").node, old.node)

	tk.Check(t, os.Remove(k.store+"/moved"))
	again, err := k.open(3, old.node, "", unix.O_RDONLY) // as by /proc/self/fd
	tk.Check(t, err)
	defer again.Close()
	tk.Equal(t, "the deleted file, opened again", k.sendfile(again), "old")
}

func TestALockBringsTheDataUpToDate(t *testing.T) {
	k := newKernel(t, 1)
	tk.WriteFile(t, k.store+"/f", []byte("old"))
	h := k.mustOpen("f")
	tk.Equal(t, "before", k.sendfile(h), "old")
	tk.WriteFile(t, k.store+"/f", []byte("longer"))
	tk.Check(t, h.Locked(k.context(1)))
	tk.Equal(t, "under the lock", k.sendfile(h), "longer")
}

func TestTheStatesOfAFileThatWeWrite(t *testing.T) {
	k := newKernel(t, 1)
	tk.WriteFile(t, k.store+"/f", []byte("old"))
	h, err := k.open(1, k.root(), "f", unix.O_RDWR)
	tk.Check(t, err)
	ctx, file := k.context(1), &h.node.file
	for _, step := range []struct {
		what string
		do   func() error
		want coherence.State
	}{
		{"an open", func() error { return nil }, coherence.Clean},
		{"a write", func() error { _, err := h.Write(ctx, []byte("new"), 1, false); return err }, coherence.Followed},
		{"a flush", func() error { return h.Flush(ctx, 0, func(uint32) bool { return false }) }, coherence.Clean},
		{"another write", func() error { _, err := h.Write(ctx, []byte("x"), 0, false); return err }, coherence.Followed},
		{"another client's write", func() error { tk.WriteFile(t, k.store+"/f", []byte("theirs")); return h.Locked(ctx) }, coherence.Clean},
		{"the close", func() error { tk.Equal(t, "content", k.sendfile(h), "theirs"); h.Close(); return nil }, coherence.Closed},
	} {
		tk.Check(t, step.do())
		tk.Equal(t, "state after "+step.what, file.State(), step.want)
	}
}

func TestWhoChecksRights(t *testing.T) {
	for rights, want := range map[source.Rights]Guard{
		source.OneLogin: {Kernel: true}, source.ModeBits: {Source: true, Kernel: true}, source.ServerRules: {Source: true},
	} {
		tk.Equal(t, "for root", GuardFor(rights, true), want)
		tk.Equal(t, "for others", GuardFor(rights, false), Guard{Kernel: true})
	}
}
