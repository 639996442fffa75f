package devctl_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/culling"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
)

func Example() {
	dir, err := os.MkdirTemp("", "cache")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	c, err := cache.Open(cache.Config{Dir: dir})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()
	defer culling.Keep(c).Stop()

	client, err := devctl.Dial(dir) // or devctl.OpenDevice(devctl.DevicePath)
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()
	fmt.Println(client.Do(context.Background(), "brun 20%"))
	fmt.Println(errors.Is(client.Do(context.Background(), "bcull 30%"), unix.EINVAL))
	// Output:
	// <nil>
	// true
}
