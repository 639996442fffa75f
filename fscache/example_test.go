package fscache_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/fscache"
)

func Example() {
	dir, err := os.MkdirTemp("", "cache")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	// These limits let the example run on a disk that is nearly full.
	limits := cache.Limits{Blocks: cache.Watermarks{Run: 2, Cull: 1}, MaxSize: 1 << 30}
	client, err := fscache.Open(fscache.Config{Cache: cache.Config{Dir: dir, Limits: limits}, Volume: "my-server"})
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()

	server := strings.NewReader("hello\n")
	fetch := func(_ context.Context, p []byte, off int64) (int, error) {
		fmt.Println("(fetching)")
		return server.ReadAt(p, off)
	}
	for range 2 {
		file, err := client.Open(fscache.Object{Key: "greeting", Aux: []byte("version 1"), Size: server.Size(), Fetch: fetch})
		if err != nil {
			log.Panic(err)
		}
		if _, err := io.Copy(os.Stdout, io.NewSectionReader(file, 0, file.Size())); err != nil {
			log.Panic(err)
		}
		if err := file.Close(); err != nil {
			log.Panic(err)
		}
	}
	// Output:
	// (fetching)
	// hello
	// hello
}
