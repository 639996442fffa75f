package cache_test

import (
	"fmt"
	"log"
	"os"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
)

func Example() {
	dir, err := os.MkdirTemp("", "cache")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	// A client asks for any cache, before there is one.
	var caches cache.Registry
	client := caches.Lookup("")
	defer client.Release()
	fmt.Println(client.State())

	backend, err := caches.Acquire("ssd")
	if err == nil {
		err = backend.Bind(cache.Config{Dir: dir, Limits: cache.Limits{MaxSize: 10 << 30}})
	}
	if err != nil {
		log.Panic(err)
	}
	defer backend.Close()
	fmt.Println(client.Tag(), client.State())
	// Output:
	// not_present
	// ssd active
}
