package netfsread_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

func Example() {
	server := strings.NewReader("hello from the server\n")
	fetch := func(_ context.Context, p []byte, off int64) (int, error) {
		fmt.Println("(fetching)")
		return server.ReadAt(p, off)
	}

	dir, err := os.MkdirTemp("", "cache")
	check(err)
	defer os.RemoveAll(dir)
	for range 2 { // as two runs of a program would
		c, err := cache.Open(cache.Config{Dir: dir, Limits: cache.Limits{Blocks: cache.Watermarks{Run: 2, Cull: 1}}})
		check(err)
		v, err := volume.Acquire(c, "my-server", nil)
		check(err)
		file, err := cookie.Acquire(v, "greeting", []byte("etag-1"), server.Size())
		check(err)
		r, err := netfsread.Open(file, fetch, netfsread.Options{})
		check(err)

		_, err = io.Copy(os.Stdout, io.NewSectionReader(r, 0, r.Size()))
		check(err)

		check(r.Close())
		check(file.Relinquish(false))
		check(v.Relinquish(false))
		check(c.Close())
	}
	// Output:
	// (fetching)
	// hello from the server
	// hello from the server
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}
