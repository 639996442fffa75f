package volume_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

func Example() {
	dir, err := os.MkdirTemp("", "cache")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	// These limits let the example run on a disk that is nearly full.
	c, err := cache.Open(cache.Config{Dir: dir, Limits: cache.Limits{Blocks: cache.Watermarks{Run: 2, Cull: 1}}})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	v, err := volume.Acquire(c, "nfs,fileserver,/export", []byte("fsid 7"))
	if err != nil {
		log.Panic(err)
	}
	defer v.Relinquish(false)
	if err := v.Wait(context.Background()); err != nil {
		log.Panic(err)
	}
	fmt.Println(v.State())

	_, err = volume.Acquire(c, v.Key(), nil)
	fmt.Println("a second owner is refused:", errors.Is(err, volume.ErrBusy))
	// Output:
	// active
	// a second owner is refused: true
}
