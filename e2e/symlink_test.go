package e2e

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestSymlinksOfAnotherClient(t *testing.T) {
	tell(t, writableBackends, map[string]func(*testing.T, clients){
		"rotated": rotatedSymlink, "linked": hardLinkedSymlink, "held": heldSymlink, "flipped": flippedSymlink,
	})
}

const twoReleases = "mkdir v1 v2; echo -n one >v1/f; echo -n two >v2/f; ln -s v1 current; "

func rotatedSymlink(t *testing.T, c clients) {
	tk.Shell(t, c.store, twoReleases)
	c.a.Reads("current/f", "one")
	tk.Shell(t, c.store, "mv current previous; ln -s v2 current")
	c.a.Reads("previous/f", "one")
	c.a.Reads("current/f", "two")
}

func hardLinkedSymlink(t *testing.T, c clients) {
	tk.Shell(t, c.store, twoReleases+"ln -P current copy")
	c.a.Reads("copy/f", "one")
	c.a.Reads("current/f", "one")
	tk.Shell(t, c.store, "ln -sfn v2 current")
	c.a.Reads("copy/f", "one")
	c.a.Reads("current/f", "two")
}

func heldSymlink(t *testing.T, c clients) {
	if c.weak { // they know a symlink by its path
		return
	}
	tk.Shell(t, c.store, twoReleases)
	held := tk.Open(t, c.a.Path("current"), unix.O_PATH|unix.O_NOFOLLOW)
	c.a.Reads("current/f", "one")
	tk.Shell(t, c.store, "ln -sfn v2 current")
	target := make([]byte, 10)
	n, err := unix.Readlinkat(int(held.Fd()), "", target)
	tk.Check(t, err)
	tk.Equal(t, "target", string(target[:n]), "v1")
}

// Each target is deleted once the link has moved on, so an open may find none.
func flippedSymlink(t *testing.T, c clients) {
	const opens = 150
	var published, opened atomic.Int64
	publish := func(v int64) error {
		name := fmt.Sprint("v", v)
		err := errors.Join(os.WriteFile(c.store+"/"+name, fmt.Append(nil, v), 0o644),
			os.Symlink(name, c.store+"/next"), os.Rename(c.store+"/next", c.store+"/current"))
		published.Store(v)
		return err
	}
	tk.Check(t, publish(0))
	group, ctx := errgroup.WithContext(t.Context())
	group.Go(func() (err error) {
		for v := int64(1); err == nil && ctx.Err() == nil && opened.Load() < opens; v++ {
			err = errors.Join(publish(v), os.Remove(fmt.Sprint(c.store, "/v", v-1)))
			time.Sleep(time.Millisecond)
		}
		return err
	})
	group.Go(func() error {
		for ; opened.Load() < opens; opened.Add(1) {
			var got int64
			least := published.Load()
			f, err := os.Open(c.a.Path("current"))
			if errors.Is(err, os.ErrNotExist) {
				continue
			} else if err != nil {
				return err
			}
			_, err = fmt.Fscan(f, &got)
			if _ = f.Close(); err == nil && got < least {
				return fmt.Errorf("read version %d after %d was published", got, least)
			}
		}
		return nil
	})
	tk.Check(t, group.Wait())
}
