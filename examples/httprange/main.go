// Command httprange copies a URL to stdout through the cache, so that a second
// run fetches only the headers. It shows how to attach a client of your own.
//
//	go run ./examples/httprange CACHE-DIR URL >file
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/fscache"
	"github.com/cachefilesd-go/cachefilesd-go/netfsread"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: httprange CACHE-DIR URL")
	}
	if err := run(os.Args[1], os.Args[2], os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(cacheDir, url string, out io.Writer) (err error) {
	etag, size, err := version(url)
	if err != nil {
		return err
	}
	client, err := fscache.Open(fscache.Config{Cache: cache.Config{Dir: cacheDir, Limits: cache.Limits{MaxSize: 1 << 30}}, Volume: "httprange"})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, client.Close()) }()

	// Cached data is used only if it has this ETag and size.
	file, err := client.Open(fscache.Object{Key: url, Aux: []byte(etag), Size: size, Fetch: fetcher(url, etag)})
	if err != nil {
		return err
	}
	_, err = io.Copy(out, io.NewSectionReader(file, 0, size))
	return errors.Join(err, file.Close())
}

func version(url string) (etag string, size int64, err error) {
	resp, err := http.Head(url)
	if err != nil {
		return "", 0, err
	}
	if etag = resp.Header.Get("ETag"); resp.StatusCode != http.StatusOK || etag == "" || resp.ContentLength < 0 {
		err = fmt.Errorf("%s: got %s, and need 200 with an ETag and a length", url, resp.Status)
	}
	return etag, resp.ContentLength, errors.Join(err, resp.Body.Close())
}

// fetcher ties each read to the ETag, so that two versions can never mix.
func fetcher(url, etag string) netfsread.FetchFunc {
	return func(ctx context.Context, p []byte, off int64) (int, error) {
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
		if err != nil {
			return 0, err
		}
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", off, off+int64(len(p))-1))
		req.Header.Set("If-Match", etag)
		resp, err := http.DefaultClient.Do(req)
		if err != nil {
			return 0, err
		}
		defer func() { _ = resp.Body.Close() }()
		if resp.StatusCode != http.StatusPartialContent {
			return 0, fmt.Errorf("%s: got %s for a range", url, resp.Status)
		}
		return io.ReadFull(resp.Body, p)
	}
}
