package cookie_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

// A client that writes a file can read it back without asking the server.
func Example() {
	must := func(err error) {
		if err != nil {
			log.Panic(err)
		}
	}
	dir, err := os.MkdirTemp("", "cache")
	must(err)
	defer os.RemoveAll(dir)
	c, err := cache.Open(cache.Config{Dir: dir, Limits: cache.Limits{Blocks: cache.Watermarks{Run: 2, Cull: 1}}})
	must(err)
	defer c.Close()
	v, err := volume.Acquire(c, "notes", nil)
	must(err)
	defer v.Relinquish(false)

	file, err := cookie.Acquire(v, "todo.txt", []byte("version 1"), 0)
	must(err)
	defer file.Relinquish(false)
	must(file.Use())
	defer file.Unuse()

	must(file.PrepareWrite())
	// The write goes to the server here, which answers with version 2.
	must(file.Write([]byte("buy milk"), 0))
	must(file.Update([]byte("version 2")))

	offline := func(context.Context, []byte, int64) (int, error) { return 0, errors.New("offline") }
	r, err := netfsread.Open(file, offline, netfsread.Options{})
	must(err)
	defer r.Close()
	text := make([]byte, r.Size())
	_, err = r.ReadAt(text, 0)
	must(err)
	fmt.Printf("%s\n", text)
	// Output: buy milk
}
