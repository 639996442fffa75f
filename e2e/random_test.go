package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// randomOp returns an operation on the tree at a root, which says what it saw.
func randomOp(r *rand.Rand, held *[]*os.File) (what string, do func(root string) (string, error)) {
	name := func() string { return []string{"/", "/d/", "/e/"}[r.IntN(3)] + string(rune('p'+r.IntN(4))) }
	p, q := name(), name()
	off, data := int64(r.IntN(3*granule)), tk.Bytes(r.Uint64(), 1+r.IntN(1<<r.IntN(20)))
	write := func(flags int, fn func(*os.File) error) func(string) (string, error) {
		return func(root string) (string, error) {
			f, err := os.OpenFile(root+p, flags, 0o644)
			if err != nil {
				return "", err
			}
			return "", errors.Join(fn(f), f.Close())
		}
	}
	plain := func(fn func(root string) error) func(string) (string, error) {
		return func(root string) (string, error) { return "", fn(root) }
	}
	writeAll := func(f *os.File) error { _, err := f.Write(data); return err }
	switch dice := r.IntN(20); dice {
	case 0, 1:
		return "create " + p, write(os.O_WRONLY|os.O_CREATE|os.O_TRUNC, writeAll)
	case 2, 3:
		return "append " + p, write(os.O_WRONLY|os.O_CREATE|os.O_APPEND, writeAll)
	case 4, 5:
		return "overwrite " + p, write(os.O_RDWR, func(f *os.File) error { _, err := f.WriteAt(data, off); return err })
	case 6:
		return "truncate " + p, plain(func(root string) error { return os.Truncate(root+p, off) })
	case 7:
		mode := []uint32{0, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE}[off%2]
		return "fallocate " + p, write(os.O_RDWR, func(f *os.File) error { return unix.Fallocate(int(f.Fd()), mode, off, int64(len(data))) })
	case 8:
		return "remove " + p, plain(func(root string) error { return unix.Unlink(root + p) })
	case 9:
		flags := []uint{0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[off%3]
		return fmt.Sprint("rename ", p, " ", q, " ", flags), plain(func(root string) error {
			for _, path := range []string{p, q} { // only an open is sure to see the other's changes
				if f, err := os.Open(root + path); err == nil {
					_ = f.Close()
				}
			}
			return unix.Renameat2(unix.AT_FDCWD, root+p, unix.AT_FDCWD, root+q, flags)
		})
	case 10:
		return "link " + p + " " + q, plain(func(root string) error {
			f, err := os.Open(root + p)
			if err != nil {
				return err
			}
			return errors.Join(f.Close(), os.Link(root+p, root+q))
		})
	case 11:
		return "chmod " + p, write(os.O_RDONLY, func(f *os.File) error { return f.Chmod(0o600 | os.FileMode(off&0o77)) })
	case 12:
		return "swap folders", plain(func(root string) error {
			return unix.Renameat2(unix.AT_FDCWD, root+"/d", unix.AT_FDCWD, root+"/e", unix.RENAME_EXCHANGE)
		})
	case 13:
		return "hold " + p, plain(func(root string) error {
			f, err := os.Open(root + p)
			if *held = append(*held, f); len(*held) > 12 {
				_, *held = (*held)[0].Close(), (*held)[1:]
			}
			return err
		})
	case 14:
		return "list", func(root string) (string, error) {
			entries, err := os.ReadDir(root + p[:len(p)-1])
			return fmt.Sprint(entries), err
		}
	}
	return "read " + p, func(root string) (string, error) {
		data, err := os.ReadFile(root + p)
		return fmt.Sprint(len(data), " bytes ", xxhash.Sum64(data)), err
	}
}

func TestRandomOperationsAgainstAPlainFolder(t *testing.T) {
	for seed, flags := range [][]string{nil, {"--passthrough"}, {"--cache=none"}, nil} {
		t.Run(fmt.Sprint(seed, flags), func(t *testing.T) {
			t.Parallel()
			c, model := newClients(t, plainFolder, flags...), tk.Scratch(t)
			tk.Shell(t, "/", "mkdir {"+model+","+c.store+"}/{d,e}")
			r := rand.New(rand.NewPCG(uint64(seed), 0))
			var held []*os.File
			var story []string
			outcome := func(text string, err error) string {
				if errno, ok := errors.AsType[unix.Errno](err); ok {
					return errno.Error()
				}
				return fmt.Sprint(text, " ", err)
			}
			for range 1200 {
				what, do := randomOp(r, &held)
				who := r.IntN(2)
				story = append(story, fmt.Sprintln("ab"[who:who+1], what))
				if got, want := outcome(do([]*tk.Mount{c.a, c.b}[who].Dir)), outcome(do(model)); got != want {
					t.Fatalf("got %s, want %s, after\n%v", got, want, story[max(len(story)-14, 0):])
				}
			}
			for _, f := range held {
				_ = f.Close()
			}
			if slices.Contains(flags, "--passthrough") && c.a.PassthroughOpens()+c.b.PassthroughOpens() == 0 {
				t.Error("no open was in passthrough")
			}
			const sums = `find . -type f -printf '%p %m %n ' -exec md5sum {} \; | sort`
			tk.Equal(t, "the store", tk.Shell(t, c.store, sums), tk.Shell(t, model, sums))
		})
	}
}
