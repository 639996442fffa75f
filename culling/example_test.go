package culling_test

import (
	"fmt"
	"log"
	"os"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/culling"
)

func Example() {
	dir, err := os.MkdirTemp("", "cache")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	c, err := cache.Open(cache.Config{Dir: dir, Limits: cache.Limits{MaxSize: 10 << 30}})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	keeper := culling.Keep(c)
	defer keeper.Stop()
	fmt.Println("this process is the keeper:", keeper.Active())
	// Output: this process is the keeper: true
}
